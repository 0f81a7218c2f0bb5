allowed_tools: [echo]
