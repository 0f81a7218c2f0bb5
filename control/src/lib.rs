//! The control service. The database is its only source of truth; everything in memory or in Redis
//! is a cache or a hint. Each subject has a folder with its routes, queries and tables.

mod actions;
mod app;
mod approvals;
mod args;
mod audit;
mod auth;
mod backup;
mod bus;
mod dashboard;
mod definitions;
mod error;
mod evals;
pub mod inject;
mod jobs;
mod logs;
mod metrics;
mod registry;
mod replay;
mod runs;
mod security;
mod sidecars;
mod start;
mod store;
mod tenants;
mod usage;
mod vault;
mod web;
mod webhooks;
mod workflows;

pub use args::ServeArgs;
pub use backup::BackupCommand;
pub use start::{Embedded, run};
