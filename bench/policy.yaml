# What a careful user would run: a condition on every call, and every layer enforcing.
allowed_tools: [echo]
rules:
  - id: no-drafts
    tools: [echo]
    when: args.text.startsWith("DRAFT")
    effect: deny
budget: {max_tool_calls: 1000000000}
airlock:
  mode: enforce
  exfiltration: {allowed_domains: [example.com]}
