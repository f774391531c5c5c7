//! Redis clients in the simulation. Their bytes go through the real gateway, from its decoder to
//! its encoder, and what they see is checked against a [`model`] of one Redis.

pub mod connection;
pub mod model;
#[cfg(test)]
mod tests;
pub mod workload;
