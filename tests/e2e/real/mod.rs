//! The proxy between real clients and real servers, which `scripts/test` installs.

mod clients;
mod conformance;
mod oauth;
mod servers;
mod whole_way;
