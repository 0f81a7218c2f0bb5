//! End-to-end tests of the built `ferrule`. docs/development.md says how to write one.
#![cfg(test)]

mod actions;
mod ambiguity;
mod children;
mod control;
mod dashboard;
mod failures;
mod faults;
mod gate;
mod install;
mod journal;
mod kubernetes;
mod limits;
mod listener;
mod merge;
mod models;
mod policy;
mod real;
mod sharing;
mod stored;
mod streams;
mod support;
mod telemetry;
mod transparency;
mod upstream;
mod worker;
