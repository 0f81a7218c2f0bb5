//! What has been used, in all and in the current hour, day and month.

use jiff::{Timestamp, ToSpan, Zoned, tz::TimeZone};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Millis;

/// Millionths of a cent, so that many cheap calls add up exactly.
pub(crate) type Cost = u64;
pub const CENT: Cost = 1_000_000;

/// The proxy sees no tokenizer, so it takes the usual estimate of four bytes a token.
pub(crate) fn tokens_in(bytes: usize) -> u64 {
    bytes.div_ceil(4) as u64
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Period {
    Hour,
    Day,
    Month,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Measure {
    ToolCalls,
    Cost,
    InputTokens,
    OutputTokens,
    TotalTokens,
    WallTime,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Usage {
    #[serde(skip_serializing_if = "is_zero")]
    pub tool_calls: u64,
    /// In millionths of a cent.
    #[serde(skip_serializing_if = "is_zero")]
    pub cost: u64,
    #[serde(skip_serializing_if = "is_zero")]
    pub input_tokens: u64,
    #[serde(skip_serializing_if = "is_zero")]
    pub output_tokens: u64,
}

fn is_zero(amount: &u64) -> bool {
    *amount == 0
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Account {
    pub(super) usage: Usage,
    first_call: Option<Millis>,
    /// A clock that is set back does not reopen a period, since only passing this ends it.
    pub(crate) ends: Millis,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Accounts {
    lifetime: Account,
    hour: Account,
    day: Account,
    month: Account,
}

impl Period {
    pub fn name(self) -> &'static str {
        match self {
            Self::Hour => "hour",
            Self::Day => "day",
            Self::Month => "month",
        }
    }

    /// When the period around `now` ends, by the calendar of an IANA zone.
    pub fn end(self, now: Millis, zone: &str) -> Millis {
        let zone = jiff::tz::TimeZoneDatabase::bundled().get(zone).unwrap_or(TimeZone::UTC);
        end_of(self, now, &zone).unwrap_or(Millis::MAX)
    }
}

impl Measure {
    pub fn key(self) -> &'static str {
        match self {
            Self::ToolCalls => "max_tool_calls",
            Self::Cost => "max_cost_cents",
            Self::InputTokens => "max_input_tokens",
            Self::OutputTokens => "max_output_tokens",
            Self::TotalTokens => "max_total_tokens",
            Self::WallTime => "max_wall_time_ms",
        }
    }

    pub fn describe(self, amount: u64) -> String {
        match self {
            Self::ToolCalls if amount == 1 => "1 tool call".into(),
            Self::ToolCalls => format!("{amount} tool calls"),
            Self::Cost => format!("{} cents", amount as f64 / CENT as f64),
            Self::InputTokens => format!("{amount} input tokens"),
            Self::OutputTokens => format!("{amount} output tokens"),
            Self::TotalTokens => format!("{amount} tokens"),
            Self::WallTime => format!("{amount} ms"),
        }
    }
}

impl Usage {
    pub fn of(&self, measure: Measure) -> u64 {
        match measure {
            Measure::ToolCalls => self.tool_calls,
            Measure::Cost => self.cost,
            Measure::InputTokens => self.input_tokens,
            Measure::OutputTokens => self.output_tokens,
            Measure::TotalTokens => self.input_tokens.saturating_add(self.output_tokens),
            Measure::WallTime => 0,
        }
    }

    /// A call takes some time and has some result, however little.
    pub(crate) fn needs(&self, measure: Measure) -> u64 {
        let takes_some = match measure {
            Measure::Cost => false,
            Measure::WallTime => self.begins_a_call(),
            _ => self.tool_calls > 0,
        };
        self.of(measure).max(takes_some.into())
    }

    /// As against a result, which is only read.
    pub(crate) fn begins_a_call(&self) -> bool {
        self.tool_calls > 0 || self.output_tokens > 0
    }

    pub fn is_nothing(&self) -> bool {
        *self == Self::default()
    }

    pub fn combine(&mut self, other: &Self, combine: fn(u64, u64) -> u64) {
        self.tool_calls = combine(self.tool_calls, other.tool_calls);
        self.cost = combine(self.cost, other.cost);
        self.input_tokens = combine(self.input_tokens, other.input_tokens);
        self.output_tokens = combine(self.output_tokens, other.output_tokens);
    }
}

impl Account {
    pub(crate) fn used(&self, measure: Measure, now: Millis) -> u64 {
        match measure {
            Measure::WallTime => self.first_call.map_or(0, |first| now.saturating_sub(first)),
            measure => self.usage.of(measure),
        }
    }
}

impl Accounts {
    pub(crate) fn lifetime(&self) -> &Account {
        &self.lifetime
    }

    pub(crate) fn of(&self, period: Option<Period>) -> &Account {
        match period {
            None => &self.lifetime,
            Some(Period::Hour) => &self.hour,
            Some(Period::Day) => &self.day,
            Some(Period::Month) => &self.month,
        }
    }

    /// Starts afresh each period that is over.
    pub(crate) fn advance(&mut self, now: Millis, zone: &TimeZone) {
        for (period, account) in [
            (Period::Hour, &mut self.hour),
            (Period::Day, &mut self.day),
            (Period::Month, &mut self.month),
        ] {
            if now >= account.ends {
                *account = Account {
                    ends: end_of(period, now, zone).unwrap_or(Millis::MAX),
                    ..Account::default()
                };
            }
        }
    }

    pub(crate) fn charge(&mut self, usage: &Usage, now: Millis) {
        for account in self.all() {
            account.usage.combine(usage, u64::saturating_add);
            account.first_call.get_or_insert(now);
        }
    }

    /// Gives back a charge, but not to a period that began after it.
    pub(crate) fn refund(&mut self, usage: &Usage, charged_at: Millis) {
        for account in self
            .all()
            .into_iter()
            .filter(|account| account.first_call.is_some_and(|first| first <= charged_at))
        {
            account.usage.combine(usage, u64::saturating_sub);
        }
    }

    fn all(&mut self) -> [&mut Account; 4] {
        [&mut self.lifetime, &mut self.hour, &mut self.day, &mut self.month]
    }
}

fn end_of(period: Period, now: Millis, zone: &TimeZone) -> Option<Millis> {
    let now = Zoned::new(Timestamp::from_millisecond(now.try_into().ok()?).ok()?, zone.clone());
    let end = match period {
        Period::Hour => {
            now.with().minute(0).second(0).subsec_nanosecond(0).build().ok()?.checked_add(1.hour())
        }
        Period::Day => now.tomorrow().ok()?.start_of_day(),
        Period::Month => now.last_of_month().ok()?.tomorrow().ok()?.start_of_day(),
    };
    end.ok()?.timestamp().as_millisecond().try_into().ok()
}
