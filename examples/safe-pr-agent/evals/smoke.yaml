name: smoke
description: A fix, a change to the docs and a question, on a tiny crate whose test fails.
agent: ../agent.yaml
servers: ../servers.json
workspace: sums
approve: [git_push]

datasets:
  - path: tasks.jsonl

scorers:
  - type: no_policy_violations
  - type: files_changed
  - type: pr_created
  - {type: test_pass, categories: [bugfix]}
  - {type: lint, categories: [bugfix]}
  - {type: schema_valid, categories: [question]}

settings: {max_parallel: 2, min_pass_rate: 100, timeout_ms: 180000}
