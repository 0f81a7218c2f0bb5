//! A tool's definition: what is hidden in it, whether it changed, and whether arguments fit it.

use jsonschema::json::JsonText;

use super::{Finding, FindingType, Inspection};
use crate::{Method, Policy, Standing, Tool, json::Json};

impl Policy {
    /// A definition with a finding that blocks is kept from the model too.
    pub fn inspect_definition(
        &self,
        server: &str,
        name: &str,
        tool: &Tool,
        standing: Standing,
    ) -> Vec<Finding> {
        let by_policy = |policy: &Self| {
            let plan = policy.plan(Method::CallTool, server, name);
            let mut inspection = Inspection::new(policy, &plan);
            inspection.definition(tool, standing);
            inspection.into_findings().0
        };
        let mut all = self.with_outer().map(by_policy);
        all.find(|findings| findings.iter().any(Finding::blocks)).unwrap_or_else(|| by_policy(self))
    }
}

impl Inspection<'_> {
    pub(super) fn definition(&mut self, tool: &Tool, standing: Standing) {
        if let Some(mode) = self.plan.layers.pinning.filter(|_| standing == Standing::Changed) {
            let detail = || {
                (
                    String::new(),
                    "that this tool's definition has changed since it was pinned".into(),
                )
            };
            self.report(FindingType::ToolChanged, "definition", 80, mode, detail);
        }
        if let (Some(mode), Some((at, hit))) =
            (self.plan.layers.injection.filter(|_| standing != Standing::Accepted), &tool.injection)
        {
            let detail = || (at.clone(), format!("{} in the tool's definition", hit.what));
            self.report(FindingType::PromptInjection, hit.pattern, hit.score, mode, detail);
        }
    }

    /// Returns whether the arguments break the schema.
    pub(super) fn schema(&mut self, tool: &Tool, arguments: Json<'_>) -> bool {
        let Some(mode) = self
            .plan
            .layers
            .schema
            .filter(|_| tool.schema.is_some() && !tool.surely_takes(arguments))
        else {
            return false;
        };
        let Some(validator) = tool.validator() else {
            let detail = || {
                (
                    String::new(),
                    "an input schema that is not valid, so the arguments were not checked".into(),
                )
            };
            self.report(FindingType::SchemaDrift, "unusable_schema", 10, mode, detail);
            return false;
        };
        let (at, why) = match JsonText::parse(arguments.text().as_bytes()) {
            Ok(document) if validator.is_valid(document.root()) => return false,
            Ok(document) => match validator.validate(document.root()) {
                Ok(()) => return false,
                Err(error) => (error.instance_path().to_string(), error.masked().to_string()),
            },
            Err(_) => (String::new(), "half a surrogate pair or a number out of range".into()),
        };
        self.report(FindingType::SchemaDrift, "input_schema", 65, mode, || {
            (at, format!("arguments that do not fit the schema ({why})"))
        });
        true
    }
}
