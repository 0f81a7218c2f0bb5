//! Those who vouch for a caller that has no key: an identity provider, and a cluster's API server.

mod args;
mod cluster;
mod jwt;
mod provider;

pub(crate) use args::{ClusterArgs, OauthArgs};
pub(crate) use cluster::Cluster;
pub(crate) use provider::{Attempt, Provider};
