name: triage
description: Sorts support tickets, with its Airlock still in shadow
allowed_tools: [read_note, write_note, post]
prices:
  - {tools: ["*"], cents: 0.4}
airlock:
  exfiltration: {allowed_domains: [team.example]}
