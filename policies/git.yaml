# For mcp-server-git: look and commit freely, and ask before work can be lost.
version: 1

allowed_tools:
  - git_status
  - git_diff
  - git_diff_staged
  - git_diff_unstaged
  - git_log
  - git_show
  - git_branch
  - git_add
  - git_commit
  - git_create_branch

approval_required: [git_reset, git_checkout]

rules:
  - id: no-options-as-revisions
    when: >-
      ["target", "revision", "branch_name", "base_branch", "contains", "not_contains"]
      .exists(key, key in args && args[key] != null && args[key].startsWith("-"))
    effect: deny
    reason: Git would read this as an option, and some options write files.

protect_ferrule: true

airlock:
  mode: enforce
  tools:
    # A commit message or a diff may mention any URL; none of these tools contacts one.
    file: ["git_*"]
  credentials: {results: redact}
