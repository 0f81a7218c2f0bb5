allowed_tools: [read_*, post]
approval_required: [write_note]
denied_tools: [delete_note]
approvals: {hold_seconds: 0}
budget: {max_tool_calls: 4}
airlock:
  mode: enforce
  exfiltration: {allowed_domains: [team.example]}
