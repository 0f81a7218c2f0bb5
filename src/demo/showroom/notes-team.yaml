description: For agents that work on the team's notes
allowed_tools: [read_note, post]
approval_required: [write_note, edit_note]
denied_tools: [delete_note]
rules:
  - id: no-payroll
    tools: [read_note]
    when: args.name.startsWith("payroll")
    effect: deny
    reason: Payroll is not for agents.
approvals: {hold_seconds: 600}
prices:
  - {tools: [read_note], cents: 0.2}
  - {tools: [post], cents: 1.5}
budgets:
  - {max_tool_calls: 1000, per: hour}
  - {max_cost_cents: 500, per: day, scope: agent}
airlock:
  mode: enforce
  exfiltration: {allowed_domains: [team.example]}
  flow: {untrusted: [read_note]}
