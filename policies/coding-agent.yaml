# A coding agent with the usual shell, read and edit tools. Ordinary work passes; dangerous
# commands, leaked credentials and loops are refused.
version: 1

allowed_tools:
  # Shell
  - bash
  - Bash
  - BashOutput
  - KillShell
  - shell
  - execute_bash
  - execute_command
  - run_command
  - run_shell_command
  - run_terminal_cmd
  # Reading and searching
  - read
  - Read
  - read_*
  - list_*
  - LS
  - ls
  - Glob
  - glob
  - Grep
  - grep
  - find
  - search_code
  - search_files
  - directory_tree
  - get_file_info
  # Editing
  - write
  - Write
  - write_file
  - edit
  - Edit
  - edit_file
  - MultiEdit
  - NotebookEdit
  - apply_patch
  - str_replace_editor
  - str_replace_based_edit_tool
  - create_directory
  - move_file
  # Git, short of changing history
  - git_status
  - git_diff*
  - git_log
  - git_show
  - git_branch
  - git_add
  - git_commit
  - git_checkout
  - git_create_branch
  # Planning, which has no effect outside the agent
  - think
  - Task
  - ExitPlanMode
  - update_plan
  - TodoRead
  - TodoWrite
  - submit
  - finish

# These are tools by those names. `git push` in a shell tool is not asked about.
approval_required: [git_reset, git_push]

protect_ferrule: true
circuit_breaker: {}

airlock:
  mode: enforce
  tools:
    file: [find, search_code, NotebookEdit, "git_*", TodoWrite, think, ExitPlanMode, update_plan]
  exfiltration:
    # The development server. Other private addresses, and the cloud's metadata service, stay out.
    allowed_addresses: [localhost, 127.0.0.0/8, "::1", 0.0.0.0]
    # To confine the shell's network commands too:
    # allowed_domains: [github.com, pypi.org, npmjs.org]
