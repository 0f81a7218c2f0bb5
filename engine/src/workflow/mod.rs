//! Workflows: steps that depend on each other, and which of them run.

mod compile;
mod file;
mod template;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, time::Duration};

pub use file::{Retry, StepKind};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
pub use template::{as_text, render};

use crate::condition::Condition;

const MAX_ITEMS: usize = 256;

pub struct Workflow {
    /// Whose policy, budget and model it runs under.
    pub agent: Option<String>,
    /// Each after all that it depends on.
    pub steps: Vec<Step>,
    output: Option<Value>,
}

pub struct Step {
    pub id: String,
    pub kind: StepKind,
    pub work: Work,
    pub retry: Retry,
    pub timeout: Option<Duration>,
    pub continues_on_error: bool,
    pub for_each: Option<FanOut>,
    pub depends_on: Vec<String>,
    /// All that it depends on, however far back. It can read no other step.
    ancestors: Vec<String>,
    needs_all: bool,
}

/// The step runs once for each item of a list.
pub struct FanOut {
    items: Value,
    max_items: Option<Value>,
    pub max_parallel: usize,
}

#[derive(Clone)]
pub enum Who {
    Named(String),
    Routed(crate::routing::Wanted),
}

/// The values are templates.
pub enum Work {
    /// With `max_iterations`, a loop with tools; without, one answer.
    Converse {
        system_prompt: Value,
        prompt: Value,
        model: Option<String>,
        max_iterations: Option<Option<u32>>,
    },
    Delegate {
        who: Who,
        prompt: Value,
    },
    Call(ToolCall),
    Read {
        server: Option<String>,
        uri: Value,
    },
    Ask {
        message: Value,
        then: Option<ToolCall>,
    },
    Branch {
        test: Test,
        otherwise: Vec<String>,
    },
    Repeat {
        body: Workflow,
        until: Test,
        max_rounds: u32,
    },
}

pub struct ToolCall {
    pub tool: String,
    pub arguments: Value,
}

pub struct Test(Condition);

/// How a step ended, as later steps read it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "status", rename_all = "snake_case")]
pub enum Ended {
    Completed { output: Value },
    Failed { error: String },
    Skipped,
}

pub type Progress = BTreeMap<String, Ended>;

impl Workflow {
    /// `None` until all that the step depends on has ended; then whether it runs.
    pub fn is_due(&self, step: &Step, progress: &Progress) -> Option<bool> {
        let leads_here = |id: &String| {
            let before = self.steps.iter().find(|before| before.id == *id)?;
            Some(match (progress.get(id)?, &before.work) {
                (Ended::Completed { output }, Work::Branch { otherwise, .. }) => {
                    (*output == true) != otherwise.contains(&step.id)
                }
                // What depends on a condition or an approval that failed must not run anyway.
                (Ended::Skipped, _)
                | (Ended::Failed { .. }, Work::Branch { .. } | Work::Ask { .. }) => false,
                _ => true,
            })
        };
        let ways: Vec<bool> = step.depends_on.iter().map(leads_here).collect::<Option<_>>()?;
        Some(if step.needs_all || ways.is_empty() {
            !ways.contains(&false)
        } else {
            ways.contains(&true)
        })
    }

    /// Its `output`, or else that of each completed step which nothing depends on.
    pub fn output(&self, input: &Value, progress: &Progress) -> Result<Value, String> {
        let is_last = |id: &String| !self.steps.iter().any(|step| step.depends_on.contains(id));
        match &self.output {
            Some(template) => render(template, &json!({"input": input, "steps": progress})),
            None => Ok(outputs(progress, is_last).into()),
        }
    }
}

impl Step {
    /// What its templates and its condition read. `around` has the `input`, and within a `repeat`
    /// its `steps`, `round` and `previous`.
    pub fn scope(&self, around: &Value, progress: &Progress) -> Value {
        with_steps(around, progress.iter().filter(|(id, _)| self.ancestors.contains(id)))
    }

    /// What a model or a person is shown if the step says nothing else.
    pub fn context(&self, around: &Value, progress: &Progress) -> Value {
        let input = around.get("input");
        match outputs(progress, |id| self.depends_on.contains(id)) {
            none if none.is_empty() => json!(input),
            results => json!({"input": input, "results": results}),
        }
    }
}

impl FanOut {
    pub fn items(&self, scope: &Value) -> Result<Vec<Value>, String> {
        let Value::Array(mut items) = render(&self.items, scope)? else {
            return Err(format!("`for_each` needs a list, and {} is none", self.items));
        };
        if let Some(most) = &self.max_items {
            let most = render(most, scope)?.as_u64().ok_or("`max_items` must be a whole number")?;
            items.truncate(most.try_into().unwrap_or(usize::MAX));
        }
        match items.len() {
            ..=MAX_ITEMS => Ok(items),
            count => Err(format!(
                "`for_each` takes at most {MAX_ITEMS} items, and has {count}; set `max_items`"
            )),
        }
    }
}

/// A scope with one more variable.
pub fn with(scope: &Value, name: &str, value: Value) -> Value {
    let mut all = scope.as_object().cloned().unwrap_or_default();
    all.insert(name.into(), value);
    all.into()
}

/// A scope with more steps.
pub fn with_steps<'a>(
    scope: &Value,
    more: impl IntoIterator<Item = (&'a String, &'a Ended)>,
) -> Value {
    let mut steps = scope.get("steps").and_then(Value::as_object).cloned().unwrap_or_default();
    steps.extend(more.into_iter().map(|(id, ended)| (id.clone(), json!(ended))));
    with(scope, "steps", steps.into())
}

impl Test {
    pub fn holds(&self, scope: &Value) -> Result<bool, String> {
        self.0
            .holds_for(scope)
            .map_err(|why| format!("the condition could not be evaluated: {why}"))
    }
}

pub fn outputs(progress: &Progress, which: impl Fn(&String) -> bool) -> Map<String, Value> {
    let output = |(id, ended): (&String, &Ended)| match ended {
        Ended::Completed { output } if which(id) => Some((id.clone(), output.clone())),
        _ => None,
    };
    progress.iter().filter_map(output).collect()
}
