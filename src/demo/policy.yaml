allowed_tools: [read_*]
denied_tools: [delete_note]
