//! The variables that a condition sees. Only those that it reads are made.

use std::{borrow::Cow, collections::HashMap};

use cel::{
    Context,
    common::{
        types::{
            CelBool, CelDouble, CelInt, CelList, CelMap, CelMapKey, CelNull, CelString, CelUInt,
        },
        value::Val,
    },
};
use jiff::{Timestamp, tz::TimeZone};

use super::Reads;
use crate::{
    Call, Millis, Run,
    json::{Json, Kind},
    run::{CENT, Measure},
    text::same_but_for_case,
};

pub(super) const VARIABLES: [&str; 9] =
    ["args", "tool", "server", "method", "agent", "run", "time", "operation", "context"];
pub(super) const RUN_FIELDS: [&str; 7] = [
    "tool_calls",
    "cost_cents",
    "input_tokens",
    "output_tokens",
    "total_tokens",
    "wall_time_ms",
    "labels",
];
pub(super) const TIME_FIELDS: [&str; 5] = ["hour", "minute", "weekday", "date", "unix"];

/// Bounds the memory and time that one call can make its rules take.
const MAX_VALUES: usize = 100_000;

type Boxed<'a> = Box<dyn Val + 'a>;

pub(crate) struct Facts<'a> {
    pub(crate) call: &'a Call<'a>,
    pub(crate) agent: &'a str,
    pub(crate) run: &'a Run,
    pub(crate) now: Millis,
    pub(crate) zone: &'a TimeZone,
}

impl<'a> Facts<'a> {
    pub(crate) fn context<'p>(&self, reads: &Reads) -> Result<Context<'p, 'a>, String> {
        let mut context = super::context();
        for &variable in &reads.variables {
            let value = match variable {
                "args" => Converter { reads, values_left: MAX_VALUES }
                    .object(self.call.arguments, true)?,
                "tool" => string(self.call.name),
                "server" => string(self.call.server),
                "method" => string(self.call.method.name()),
                "agent" => string(self.agent),
                "operation" => string(self.call.framing.operation),
                "context" => {
                    Converter { reads, values_left: MAX_VALUES }.value(self.call.framing.context)?
                }
                "run" => self.run(),
                _ => self.time(),
            };
            context.add_variable_as_val(variable, value);
        }
        Ok(context)
    }

    fn run(&self) -> Boxed<'a> {
        let used = |measure: Measure| self.run.used(measure, self.now);
        let count = |measure: Measure| integer(i64::try_from(used(measure)).unwrap_or(i64::MAX));
        let labels: Vec<Boxed<'a>> = self.run.label_names().map(string).collect();
        record(
            RUN_FIELDS,
            [
                count(Measure::ToolCalls),
                Box::new(CelDouble::from(used(Measure::Cost) as f64 / CENT as f64)),
                count(Measure::InputTokens),
                count(Measure::OutputTokens),
                count(Measure::TotalTokens),
                count(Measure::WallTime),
                Box::new(CelList::from(labels)),
            ],
        )
    }

    fn time(&self) -> Boxed<'a> {
        let instant = Timestamp::from_millisecond(self.now as i64).unwrap_or_default();
        let local = self.zone.to_datetime(instant);
        record(
            TIME_FIELDS,
            [
                integer(local.hour().into()),
                integer(local.minute().into()),
                integer(local.weekday().to_monday_one_offset().into()),
                string(local.date().to_string()),
                integer(instant.as_second()),
            ],
        )
    }
}

pub(super) fn context_of<'p>(scope: Json<'_>) -> Result<Context<'p, '_>, String> {
    let (mut context, mut converter) =
        (super::context(), Converter { reads: &Reads::default(), values_left: MAX_VALUES });
    for (variable, value) in scope.members() {
        context.add_variable_as_val(variable, converter.value(value)?);
    }
    Ok(context)
}

struct Converter<'r> {
    reads: &'r Reads,
    values_left: usize,
}

impl Converter<'_> {
    fn value<'a>(&mut self, json: Json<'a>) -> Result<Boxed<'a>, String> {
        self.values_left = self
            .values_left
            .checked_sub(1)
            .ok_or_else(|| format!("it reads more than {MAX_VALUES} values"))?;
        Ok(match json.kind() {
            Kind::Null => Box::new(CelNull),
            Kind::Bool => Box::new(CelBool::from(json.is_true())),
            Kind::String => string(json.as_str().unwrap_or_default()),
            Kind::Number => number(json.text()),
            Kind::Array => Box::new(CelList::from(
                json.items().map(|item| self.value(item)).collect::<Result<Vec<_>, _>>()?,
            )),
            Kind::Object => self.object(json, false)?,
        })
    }

    fn object<'a>(&mut self, json: Json<'a>, is_top: bool) -> Result<Boxed<'a>, String> {
        let mut map = HashMap::new();
        for (key, value) in json.members() {
            // A server that ignores case would act on a value that the rule never saw.
            let is_named = self.reads.keys.contains(&*key);
            if !is_named
                && let Some(named) =
                    self.reads.keys.iter().find(|named| same_but_for_case(named, &key))
            {
                return Err(format!("an argument differs from `{named}` only in letter case"));
            }
            if !is_top || self.reads.all_arguments || self.reads.arguments.contains(&*key) {
                map.insert(CelMapKey::String(key.into()), self.value(value)?);
            }
        }
        Ok(Box::new(CelMap::from(map)))
    }
}

fn number<'a>(text: &str) -> Boxed<'a> {
    match (text.parse::<i64>(), text.parse::<u64>()) {
        (Ok(signed), _) => integer(signed),
        (_, Ok(unsigned)) => Box::new(CelUInt::from(unsigned)),
        _ => Box::new(CelDouble::from(text.parse::<f64>().unwrap_or(f64::NAN))),
    }
}

fn integer<'a>(number: i64) -> Boxed<'a> {
    Box::new(CelInt::from(number))
}

fn string<'a>(text: impl Into<Cow<'a, str>>) -> Boxed<'a> {
    Box::new(CelString::from(text.into()))
}

fn record<'a, const N: usize>(fields: [&'static str; N], values: [Boxed<'a>; N]) -> Boxed<'a> {
    Box::new(CelMap::from(
        fields.into_iter().map(CelMapKey::from).zip(values).collect::<HashMap<_, _>>(),
    ))
}
