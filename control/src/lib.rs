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
mod caches;
mod caller;
mod dashboard;
mod definitions;
mod error;
mod evals;
mod gauges;
pub mod inject;
mod jobs;
mod keys;
mod logs;
mod metrics;
mod rate_limit;
mod registry;
mod replay;
mod retention;
mod router;
mod runs;
mod security;
mod sidecars;
mod signing;
mod start;
mod store;
mod tenants;
mod tx;
mod usage;
mod vault;
mod vouchers;
mod web;
mod webhooks;
mod workflows;

pub use args::ServeArgs;
pub use backup::BackupCommand;
pub use start::{Embedded, run};
