name: safe-pr
description: Plans a change, makes it, checks it with the tests, and pushes it once a person agrees.
agent: safe-pr-agent

steps:
  - id: explore_repo
    type: tool
    config: {tool_name: list_files}

  - id: start_branch
    type: tool
    config:
      tool_name: git_checkout
      arguments: {branch: "{{ input.branch }}", create: true}

  - id: understand_task
    type: llm
    depends_on: [explore_repo]
    config:
      system_prompt: Write a plan of at most five lines for this change. Name the files to read first.
      prompt: "{{ input.task }}\n\nThe repository has these files:\n{{ steps.explore_repo.output }}"

  - id: implement_changes
    type: loop
    depends_on: [understand_task, start_branch]
    config:
      max_iterations: 15
      prompt: "{{ input.task }}\n\nPlan:\n{{ steps.understand_task.output }}\n\nYou are on the right branch. Commit, and do not push."

  # The workflow runs the tests itself, and does not take the model's word for them.
  - id: run_tests
    type: tool
    depends_on: [implement_changes]
    on_error: continue
    config: {tool_name: run_cargo_test}

  - id: tests_pass
    type: condition
    depends_on: [run_tests]
    config:
      expression: steps.run_tests.status == "completed"
      else: [explain_failure]

  # The policy has a person approve this call.
  - id: push_branch
    type: tool
    depends_on: [tests_pass]
    retry: {max_attempts: 2}
    config:
      tool_name: git_push
      arguments: {branch: "{{ input.branch }}"}

  - id: explain_failure
    type: llm
    depends_on: [tests_pass]
    config:
      system_prompt: Say in three sentences why these tests fail.
      prompt: "{{ steps.run_tests.error }}"
