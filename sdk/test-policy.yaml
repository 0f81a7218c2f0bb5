# The policy of both SDKs' tests.
name: tester
allowed_tools: [echo, files/read]
approval_required: [deploy]
denied_tools: [erase]
rules:
  - {id: large, tools: [echo], when: "args.?amount.orValue(0) > 100", effect: deny, reason: Too much.}
  - {id: purge, tools: [echo], when: operation == "purge", effect: deny}
  - {id: guest, tools: [echo], when: 'context.?user.orValue("") == "guest"', effect: deny}
profiles:
  locked: {denied_tools: [echo]}
airlock:
  velocity: {enabled: false}
  credentials: {results: redact}
  prompt_injection: {results: withhold}
