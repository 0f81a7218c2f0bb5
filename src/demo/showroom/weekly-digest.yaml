name: weekly-digest
description: Reads two notes, asks, and posts
agent: digest
steps:
  - id: read_plan
    type: tool
    config: {tool_name: read_note, arguments: {name: plan}}
  - id: read_minutes
    type: tool
    config: {tool_name: read_note, arguments: {name: minutes}}
  - id: is_public
    type: condition
    depends_on: [read_plan, read_minutes]
    config: {expression: input.public, else: [post_to_team]}
  - id: post_to_team
    type: tool
    depends_on: [is_public]
    config:
      tool_name: post
      arguments: {url: "https://chat.team.example/", text: "{{ steps.read_plan.output }}"}
  - id: announce
    type: approval
    depends_on: [is_public]
    config:
      message: This digest goes to customers.
      tool_name: post
      arguments: {url: "https://blog.team.example/", text: "{{ steps.read_plan.output }}"}
