# The policy of both SDKs' examples.
name: shop
allowed_tools: [refund]
rules:
  - id: large-refunds
    tools: [refund]
    when: args.amount > 100
    effect: approve
    reason: A person checks refunds over 100.
  - id: huge-refunds
    tools: [refund]
    when: args.amount > 1000
    effect: deny
    reason: Refunds over 1000 go through finance.
