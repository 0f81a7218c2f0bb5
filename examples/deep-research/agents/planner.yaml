name: research-planner
description: Splits a question into smaller ones.
default_model: claude-sonnet-4-5
system_prompt: |
  Split the research question into two to five smaller questions that sources can answer.
  Answer with only this JSON: {"questions": ["…"]}
allowed_tools: []
