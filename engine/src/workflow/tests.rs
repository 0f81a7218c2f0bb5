use serde_json::json;

use super::*;
use crate::document::Document;

fn compile(steps: &str) -> Result<Workflow, String> {
    Workflow::compile(&Document::decode(format!("steps:\n{steps}").as_bytes()))
        .map_err(|problem| problem.message)
}

#[test]
fn what_cannot_run_is_refused_by_name() {
    for (steps, expected) in [
        (
            "- {id: a, type: llm, depends_on: [b]}\n- {id: b, type: llm, depends_on: [c]}\n- {id: c, type: tool, depends_on: [b]}",
            "cycle: b -> c -> b",
        ),
        ("- {id: a, type: llm, depends_on: [a]}", "cycle: a -> a"),
        ("- {id: a, type: llm, depends_on: [ghost]}", "`a` depends on `ghost`"),
        ("- {id: a, type: llm}\n- {id: a, type: llm}", "two steps have the id `a`"),
        ("- {id: a, type: tool}", "`a` needs `tool_name`"),
        ("- {id: a, type: llm, config: {prompt: '{{ item }}'}}", "reads `item`"),
        ("- {id: a, type: llm, max_parallel: 2}", "without `for_each`"),
        (
            "- {id: a, type: repeat, config: {until: 'true'}, steps: [{id: b, type: llm}]}",
            "needs `max_rounds`",
        ),
        (
            "- {id: a, type: repeat, config: {until: 'true', max_rounds: 2}, steps: [{id: a, type: llm}]}",
            "two steps have the id `a`",
        ),
        (
            "- {id: a, type: repeat, config: {until: 'true', max_rounds: 2}, steps: [{id: b, type: llm, config: {prompt: '{{ previous.c | 1 }}'}}]}",
            "reads `previous.c`",
        ),
        (
            "- {id: a, type: loop, config: {agent: x, capabilities: [y]}}",
            "`capabilities` would have no effect",
        ),
        ("- {id: a, type: llm, config: {tool_name: x}}", "`tool_name` would have no effect"),
        (
            "- {id: a, type: llm}\n- {id: b, type: llm, config: {prompt: '{{ steps.a.output }}'}}",
            "reads `steps.a`",
        ),
        ("- {id: a, type: condition, config: {expression: args.n > 1}}", "`args`"),
        ("- {id: a, type: condition, config: {expression: 'true', else: [a]}}", "`else` names `a`"),
    ] {
        let message = compile(steps).err().unwrap();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn a_condition_picks_a_branch_and_only_a_join_goes_on_after_a_skip() {
    let workflow = compile(
        "- {id: big, type: condition, config: {expression: input.n > 9, else: [small]}}
- {id: large, type: llm, depends_on: [big]}
- {id: small, type: llm, depends_on: [big]}
- {id: both, type: llm, depends_on: [large, small]}
- {id: either, type: llm, depends_on: [large, small], join: any}",
    )
    .unwrap();
    for (n, expected) in [(10, ["big", "large", "either"]), (9, ["big", "small", "either"])] {
        let (mut progress, mut ran) = (Progress::new(), Vec::new());
        for step in &workflow.steps {
            let output = match &step.work {
                Work::Branch { test, .. } => {
                    test.holds(&step.scope(&json!({"input": {"n": n}}), &progress)).unwrap().into()
                }
                _ => json!("text"),
            };
            let runs = workflow.is_due(step, &progress).unwrap();
            ran.extend(runs.then_some(step.id.as_str()));
            progress.insert(
                step.id.clone(),
                if runs { Ended::Completed { output } } else { Ended::Skipped },
            );
        }
        assert_eq!(ran, expected);
        assert_eq!(workflow.output(&json!({}), &progress), Ok(json!({"either": "text"})));
    }
}

#[test]
fn templates_keep_types_and_are_filled_once() {
    let scope = json!({"input": {"n": 3, "list": ["a"], "sly": "{{ input.n }}"}});
    let template = json!({"n": "{{input.n}}", "text": "{{ input.list.0 }} of {{ input.list }}, {{ other }}", "sly": "is {{ input.sly }}"});
    assert_eq!(
        render(&template, &scope),
        Ok(json!({"n": 3, "text": "a of [\"a\"], {{ other }}", "sly": "is {{ input.n }}"}))
    );
    assert!(render(&json!("{{ input.gone }}"), &scope).unwrap_err().contains("there is no `gone`"));
}

#[test]
fn a_placeholder_takes_the_first_of_its_alternatives_that_has_a_value() {
    let template = json!([
        "{{ input.gone | input.n | 9 }}",
        "{{ input.nothing | \"a|b\" }}",
        "{{ previous.x | [] }}"
    ]);
    assert_eq!(
        render(&template, &json!({"input": {"n": 3, "nothing": null}})),
        Ok(json!([3, "a|b", []]))
    );
}
