name: deep-research
description: Holds the one budget that the six agents draw on, and checks the citations. It has no model.
allowed_tools: [research/render_report]
# The cost is that of the agents' models.
prices: [{tools: [render_report], cents: 0}]
budget:
  max_cost_cents: 300
  max_tool_calls: 150
  max_input_tokens: 1000000
  max_output_tokens: 100000
  max_total_tokens: 1100000
  max_wall_time_ms: 1800000
