//! From a file to a workflow that can be run to its end.

use std::{collections::BTreeSet, num::NonZeroU32, time::Duration};

use serde_json::{Value, json};

use super::{
    FanOut, Step, StepKind, Test, ToolCall, Who, Work, Workflow,
    file::{Config, File, Join, OnError, StepFile},
    template::{self, Readable},
};
use crate::{
    condition::Condition,
    document::{Document, List, Problem, check_version, nearest},
    routing::Wanted,
};

const MAX_STEPS: usize = 256;
const MAX_ATTEMPTS: u32 = 20;
const MAX_ROUNDS: u32 = 100;
const USUAL_PARALLEL: u32 = 8;
const MAX_PARALLEL: u32 = 32;
const IN_A_REPEAT: [&str; 4] = ["input", "steps", "previous", "round"];

impl Workflow {
    pub fn compile(document: &Document) -> Result<Self, Problem> {
        let file: File = document.parse()?;
        check_version(file.version.as_ref())?;
        let count = file.steps.len()
            + file.steps.iter().flat_map(|step| step.steps.iter().flatten()).count();
        if !(1..=MAX_STEPS).contains(&count) {
            return Err(file.steps.error(format!("a workflow has from 1 to {MAX_STEPS} steps")));
        }
        let steps = compile_steps(&file.steps, &Readable::default(), document)?;
        if let Some(output) = &file.output {
            let all = Readable {
                steps: steps.iter().map(|step| step.id.clone()).collect(),
                ..Readable::default()
            };
            template::check(output, &all).map_err(|why| output.error(why))?;
        }
        Ok(Self { agent: file.agent, steps, output: file.output.map(|output| output.value) })
    }
}

fn compile_steps(
    all: &[StepFile],
    around: &Readable,
    document: &Document,
) -> Result<Vec<Step>, Problem> {
    check_ids(all)?;
    let mut steps: Vec<Step> = Vec::new();
    for written in in_order(all)? {
        let depends_on: Vec<String> =
            written.depends_on.iter().map(|id| id.value.clone()).collect();
        let before = steps.iter().filter(|step| depends_on.contains(&step.id));
        let ancestors: BTreeSet<&String> =
            before.flat_map(|step| step.ancestors.iter().chain([&step.id])).collect();
        let ancestors: Vec<String> = ancestors.into_iter().cloned().collect();
        let readable =
            Readable { steps: [&around.steps[..], &ancestors].concat(), ..around.clone() };
        check_config(
            written,
            all,
            &Readable { has_item: written.for_each.is_some(), ..readable.clone() },
        )?;
        steps.push(Step {
            id: written.id.value.clone(),
            kind: written.kind,
            work: work(written, &readable, document)?,
            retry: written.retry,
            timeout: written.timeout_ms.map(|millis| Duration::from_millis(millis.get())),
            continues_on_error: written.on_error == OnError::Continue,
            for_each: fan_out(written, &readable)?,
            depends_on,
            ancestors,
            needs_all: written.join == Join::All,
        });
    }
    Ok(steps)
}

fn fan_out(step: &StepFile, readable: &Readable) -> Result<Option<FanOut>, Problem> {
    let max_parallel = step.max_parallel.map_or(USUAL_PARALLEL, NonZeroU32::get);
    let why = match (&step.for_each, step.kind) {
        (None, _) if step.max_items.is_none() && step.max_parallel.is_none() => return Ok(None),
        (None, _) => "`max_items` and `max_parallel` have no effect without `for_each`".into(),
        (_, StepKind::Condition | StepKind::Approval | StepKind::Repeat) => {
            "a condition, an approval and a repeat take no `for_each`".into()
        }
        _ if max_parallel > MAX_PARALLEL => format!("`max_parallel` is at most {MAX_PARALLEL}"),
        (Some(items), _) => match template::check(&json!([items, step.max_items]), readable) {
            Ok(()) => {
                return Ok(Some(FanOut {
                    items: items.clone(),
                    max_items: step.max_items.clone(),
                    max_parallel: max_parallel as usize,
                }));
            }
            Err(why) => why,
        },
    };
    Err(step.problem(why))
}

fn repeat(step: &StepFile, readable: &Readable, document: &Document) -> Result<Work, Problem> {
    let inner = step
        .steps
        .as_deref()
        .filter(|steps| !steps.is_empty())
        .ok_or_else(|| step.problem("a repeat needs `steps`".into()))?;
    let max_rounds = step.config.max_rounds.ok_or_else(|| step.lacks("max_rounds"))?.get();
    if readable.previous.is_some() || step.retry.max_attempts.get() > 1 || max_rounds > MAX_ROUNDS {
        return Err(step.problem(format!("a repeat has at most {MAX_ROUNDS} rounds, no `retry` of its own, and no repeat within it")));
    }
    let within = Readable {
        previous: Some(inner.iter().map(|step| step.id.value.clone()).collect()),
        ..readable.clone()
    };
    let until = step.config.until.as_ref().ok_or_else(|| step.lacks("until"))?;
    Ok(Work::Repeat {
        body: Workflow {
            agent: None,
            steps: compile_steps(inner, &within, document)?,
            output: None,
        },
        until: Test(Condition::compile_over(&IN_A_REPEAT, until, document)?),
        max_rounds,
    })
}

impl StepFile {
    fn problem(&self, message: String) -> Problem {
        self.id.error(format!("step `{}`: {message}", self.id.value))
    }

    fn lacks(&self, key: &str) -> Problem {
        self.id.error(format!("step `{}` needs `{key}` in its `config`", self.id.value))
    }
}

fn check_ids(steps: &[StepFile]) -> Result<(), Problem> {
    let mut ids = Vec::new();
    for StepFile { id, .. } in
        steps.iter().chain(steps.iter().flat_map(|step| step.steps.iter().flatten()))
    {
        if !(1..=64).contains(&id.len())
            || !id.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b))
        {
            return Err(id.error("a step's id is up to 64 letters, digits, - and _"));
        }
        if ids.contains(&id.as_str()) {
            return Err(id
                .error(format!("two steps have the id `{}`", id.value))
                .help("give each its own"));
        }
        ids.push(id);
    }
    ids.truncate(steps.len());
    for step in steps {
        if let Some(unknown) = step.depends_on.iter().find(|id| !ids.contains(&id.as_str())) {
            let message = format!(
                "step `{}` depends on `{}`, which is no step",
                step.id.value, unknown.value
            );
            return Err(unknown
                .error(message)
                .help(format!("did you mean `{}`?", nearest(unknown, &ids).unwrap_or_default())));
        }
    }
    Ok(())
}

fn in_order(steps: &[StepFile]) -> Result<Vec<&StepFile>, Problem> {
    let (mut ordered, mut waiting): (Vec<&StepFile>, Vec<&StepFile>) =
        (Vec::new(), steps.iter().collect());
    let mut placed = BTreeSet::new();
    while let Some(ready) = waiting
        .iter()
        .position(|step| step.depends_on.iter().all(|id| placed.contains(id.as_str())))
    {
        let step = waiting.remove(ready);
        placed.insert(step.id.as_str());
        ordered.push(step);
    }
    // Each step that is left waits for another that is left, so following them leads into a cycle.
    let (mut path, mut next) = (Vec::<&str>::new(), waiting.first());
    while let Some(step) = next {
        if let Some(start) = path.iter().position(|id| *id == step.id.as_str()) {
            let cycle: Vec<&str> =
                path.iter().skip(start).copied().chain([step.id.as_str()]).collect();
            let message =
                format!("these steps depend on each other in a cycle: {}", cycle.join(" -> "));
            return Err(step
                .id
                .error(message)
                .help("remove one of the dependencies; a `repeat` step does work again"));
        }
        path.push(&step.id);
        next = waiting
            .iter()
            .find(|other| step.depends_on.iter().any(|id| id.value == other.id.value));
    }
    Ok(ordered)
}

fn check_config(step: &StepFile, all: &[StepFile], readable: &Readable) -> Result<(), Problem> {
    let problem = |message: String| step.problem(message);
    let takes: &[&str] = match step.kind {
        StepKind::Llm => &["system_prompt", "prompt", "model"],
        StepKind::Loop if step.config.agent.is_some() => &["agent", "prompt"],
        StepKind::Loop if step.config.capabilities.as_ref().is_some_and(|all| !all.is_empty()) => {
            &["capabilities", "prefer", "prompt"]
        }
        StepKind::Loop => &["system_prompt", "prompt", "model", "max_iterations"],
        StepKind::Repeat => &["until", "max_rounds", "steps"],
        StepKind::Retrieval if step.config.uri.is_some() => &["uri", "server"],
        StepKind::Tool | StepKind::Retrieval => &["tool_name", "arguments"],
        StepKind::Approval => &["message", "requires_approval", "tool_name", "arguments"],
        StepKind::Condition => &["expression", "else"],
    };
    let config = json!(step.config);
    let given = config
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(_, value)| !value.is_null())
        .map(|(key, _)| key.as_str());
    if let Some(key) = given
        .chain(step.config.expression.as_ref().map(|_| "expression"))
        .chain(step.config.until.as_ref().map(|_| "until"))
        .chain(step.steps.as_ref().map(|_| "steps"))
        .find(|key| !takes.contains(key))
    {
        return Err(problem(format!("`{key}` would have no effect"))
            .help(format!("this step takes: {}", takes.join(", "))));
    }
    if step.config.requires_approval == Some(false) {
        return Err(problem("an approval step always asks".into())
            .help("make it a `tool` step, or remove it"));
    }
    if step.retry.max_attempts.get() > MAX_ATTEMPTS {
        return Err(problem(format!("a step has at most {MAX_ATTEMPTS} attempts")));
    }
    let follows = |id: &String| {
        all.iter().any(|other| {
            other.id.value == *id && other.depends_on.iter().any(|id| id.value == step.id.value)
        })
    };
    if let Some(stray) = step.config.otherwise.iter().flatten().find(|id| !follows(id)) {
        return Err(problem(format!(
            "`else` names `{stray}`, which is no step that depends on this one"
        )));
    }
    template::check(&config, readable).map_err(problem)
}

fn work(step: &StepFile, readable: &Readable, document: &Document) -> Result<Work, Problem> {
    let Config {
        system_prompt,
        prompt,
        model,
        max_iterations,
        agent,
        tool_name,
        arguments,
        uri,
        server,
        message,
        expression,
        otherwise,
        ..
    } = &step.config;
    let lacks = |key: &str| step.lacks(key);
    let wanted = |all: &List<String>| Wanted {
        capabilities: all.to_vec(),
        prefer: step.config.prefer.clone().unwrap_or_default().0,
    };
    let who = agent.clone().map(Who::Named).or(step
        .config
        .capabilities
        .as_ref()
        .map(wanted)
        .map(Who::Routed));
    let call = tool_name.clone().map(|tool| ToolCall {
        tool,
        arguments: Value::Object(arguments.clone().unwrap_or_default()),
    });
    Ok(match (step.kind, who, uri) {
        (StepKind::Repeat, ..) => repeat(step, readable, document)?,
        (_, Some(who), _) => Work::Delegate { who, prompt: json!(prompt) },
        (_, _, Some(uri)) => Work::Read { server: server.clone(), uri: json!(uri) },
        (StepKind::Llm | StepKind::Loop, ..) => Work::Converse {
            system_prompt: json!(system_prompt),
            prompt: json!(prompt),
            model: model.clone(),
            max_iterations: (step.kind == StepKind::Loop)
                .then_some(max_iterations.map(NonZeroU32::get)),
        },
        (StepKind::Tool, ..) => Work::Call(call.ok_or_else(|| lacks("tool_name"))?),
        (StepKind::Retrieval, ..) => Work::Call(call.ok_or_else(|| lacks("uri` or `tool_name"))?),
        (StepKind::Approval, ..) if call.is_none() && arguments.is_some() => {
            return Err(lacks("tool_name"));
        }
        (StepKind::Approval, ..) => Work::Ask { message: json!(message), then: call },
        (StepKind::Condition, ..) => Work::Branch {
            test: Test(Condition::compile_over(
                if readable.previous.is_some() { &IN_A_REPEAT } else { &["input", "steps"] },
                expression.as_ref().ok_or_else(|| lacks("expression"))?,
                document,
            )?),
            otherwise: otherwise.clone().unwrap_or_default().0,
        },
    })
}
