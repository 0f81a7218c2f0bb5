//! A model's text on its way to those who watch the run, without its secrets.

use std::{cell::RefCell, time::Duration};

use ferrule_api::jobs::{Delta, Leased, MAX_DELTA_BYTES};
use ferrule_engine::{redact, text};

use crate::driver::Driver;

const EVERY: Duration = Duration::from_millis(250);
/// A secret shows as one only when enough of it is there, so the newest words wait.
const HELD_BACK_BYTES: usize = 96;

pub(crate) struct Deltas<'a> {
    place: &'a str,
    heard: RefCell<String>,
    told: RefCell<String>,
}

impl<'a> Deltas<'a> {
    pub(crate) fn new(place: &'a str) -> Self {
        Self { place, heard: RefCell::default(), told: RefCell::default() }
    }

    pub(crate) fn hear(&self, text: &str) {
        let mut heard = self.heard.borrow_mut();
        if heard.len() < MAX_DELTA_BYTES {
            heard.push_str(text);
        }
    }

    /// One that is lost is made up for by the next.
    pub(crate) async fn pass_on_during<T>(
        &self,
        driver: &Driver<'_>,
        asking: impl Future<Output = T>,
    ) -> T {
        let passing_on = async {
            loop {
                tokio::time::sleep(EVERY).await;
                let settled = settled(&self.heard.borrow());
                let Some(body) = self.toward(&settled) else { continue };
                let (path, leased) = (
                    format!("/v1/jobs/{}/deltas", driver.hold.run_id),
                    Leased { lease_id: driver.hold.lease_id.clone(), body },
                );
                if driver.worker.client.post::<()>(&path, &leased).await.is_ok() {
                    self.told.replace(settled);
                }
            }
        };
        tokio::select! {
            biased;
            answer = asking => answer,
            never = passing_on => never,
        }
    }

    pub(crate) fn rest(&self, whole: &str) -> Option<Delta> {
        self.toward(text::prefix(&redact::text(whole), MAX_DELTA_BYTES))
    }

    fn toward(&self, text: &str) -> Option<Delta> {
        let told = self.told.borrow();
        let same = told.chars().zip(text.chars()).take_while(|(old, new)| old == new).count();
        (*told != text).then(|| Delta {
            place: self.place.into(),
            offset: same as u64,
            text: text.chars().skip(same).collect(),
        })
    }
}

/// Up to the end of a word. Scripts that have no spaces are not what keys are written in.
fn settled(heard: &str) -> String {
    let redacted = redact::text(heard);
    let early = text::prefix(
        &redacted,
        redacted.len().saturating_sub(HELD_BACK_BYTES).min(MAX_DELTA_BYTES),
    );
    early.trim_end_matches(|c: char| c.is_ascii_graphic()).into()
}

#[cfg(test)]
#[test]
fn no_part_of_a_secret_is_told_at_any_point() {
    let body = "aB3dE5fG7hJ9".repeat(3);
    let key = format!(
        "-----BEGIN {0}-----\n{1}\n{1}\n{1}\n-----END {0}-----",
        "PRIVATE KEY",
        body.repeat(2)
    );
    let whole = format!("{0} ghp_{body} and {key} {0}", "Some words come here. ".repeat(9));
    let told: Vec<String> =
        (0..=whole.len()).map(|end| settled(text::prefix(&whole, end))).collect();
    assert!(
        told.iter().all(|text| !text.contains("aB3d"))
            && told.last().unwrap().contains("[REDACTED")
    );
}
