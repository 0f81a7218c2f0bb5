//! The layers that look at a call beside the run's others: velocity, loops, drift and flow.

use super::{Action, FindingType, Inspection};
use crate::{
    Completion, Decision, Digest, Effect, Label, Millis, Run, Situation,
    json::Json,
    policy::Mode,
    run::{Axis, Measure, Usage},
};

impl Inspection<'_> {
    pub(super) fn behaviour(
        &mut self,
        request: Digest,
        charge: &Usage,
        breaks_schema: bool,
        at: &mut Situation<'_>,
    ) {
        let (settings, layers) = (self.settings, self.plan.layers);
        let nowhere = |detail: String| (String::new(), detail);
        if let Some(mode) = layers.velocity.filter(|_| charge.tool_calls > 0) {
            self.spending(charge.cost, at.run, at.now);
            if let Some(length) = at.run.history.cycle(request, settings.loop_threshold, at.now) {
                let what = if length == 1 {
                    "this call".into()
                } else {
                    format!("a cycle of {length} calls")
                };
                let detail = || {
                    nowhere(format!(
                        "that {what} has given the same results {} times running",
                        settings.loop_threshold
                    ))
                };
                self.report(
                    FindingType::LoopDetection,
                    if length == 1 { "repeat" } else { "cycle" },
                    75,
                    mode,
                    detail,
                );
            }
        }
        self.drift(Axis::Cost(charge.cost), layers.drift.filter(|_| at.recalled.is_none()), at.run);
        self.drift(
            Axis::SchemaViolation(breaks_schema),
            layers.drift.filter(|_| breaks_schema),
            at.run,
        );
        if let Some(mode) = layers.flow
            && self.plan.is_sink
            && at.run.holds(Label::Untrusted)
            && at.run.holds(Label::Private)
        {
            let action = if mode == Mode::Enforce { Action::Held } else { Action::Logged };
            let detail = || {
                nowhere("that this run has read both untrusted and private data, and this tool can send data out".into())
            };
            self.report_as(action, FindingType::TaintedFlow, "sink", 80, detail);
        }
    }

    pub(crate) fn spending(&mut self, cost: u64, run: &Run, now: Millis) {
        let settings = self.settings;
        if let Some(mode) = self.plan.layers.velocity
            && cost > 0
            && run.spend.wait_for(cost, settings.max_spend, now).is_some()
        {
            let limit = Measure::Cost.describe(settings.max_spend);
            let detail = || {
                (
                    String::new(),
                    format!("spending of over {limit} within {:?}", settings.spend_window),
                )
            };
            self.report(FindingType::VelocityBreach, "spend", 85, mode, detail);
        }
    }

    /// A burst of refusals is reported on a call that is refused already.
    pub(crate) fn watch_refusals(mut self, run: &mut Run, decision: &mut Decision) {
        let refused = decision.effect == Effect::Deny;
        self.drift(Axis::Refused(refused), refused.then_some(Mode::Shadow), run);
        decision.findings.append(&mut self.findings);
    }

    pub(crate) fn completed(
        &mut self,
        request: Digest,
        result: Json<'_>,
        millis: u64,
        at: &mut Completion<'_>,
    ) {
        if self.plan.layers.velocity.is_some() {
            at.run.history.push(
                request,
                xxhash_rust::xxh3::xxh3_64(result.text().as_bytes()),
                at.now,
            );
        }
        // The call is over by now, so its time can only be reported.
        self.drift(Axis::Latency { tool: &self.plan.name, millis }, Some(Mode::Shadow), at.run);
    }

    /// Learns the sample, and reports an outlier in `mode` if there is one.
    fn drift(&mut self, axis: Axis<'_>, mode: Option<Mode>, run: &mut Run) {
        let z = self
            .plan
            .layers
            .drift
            .and_then(|_| run.baseline.observe(axis, self.settings.warmup_calls));
        let (Some(z), Some(mode)) = (z.filter(|z| *z > self.settings.z_threshold), mode) else {
            return;
        };
        let (pattern, what) = match axis {
            Axis::Cost(_) => ("cost", "a cost"),
            Axis::Latency { .. } => ("latency", "a duration"),
            Axis::Refused(_) => ("refused", "a rate of refusals"),
            Axis::SchemaViolation(_) => ("schema_violation", "a rate of schema violations"),
        };
        let detail = || {
            (String::new(), format!("{what} {z:.1} standard deviations above this agent's usual"))
        };
        self.report(
            FindingType::BehavioralDrift,
            pattern,
            if mode == Mode::Enforce { 60 } else { 45 },
            mode,
            detail,
        );
    }
}
