//! Clusters with Kindred installed.
//!
//! A [`site`] has real libvirt hosts and needs root. [`tiny`], [`ordinary`] and [`estate`] add guests to one.
//! A [`loopback`] cluster has a real manager and real nodes, but simulated hosts and guests, and needs no root.

pub mod estate;
pub mod loopback;
pub mod ordinary;
pub mod simulated_hosts;
pub mod site;
pub mod tiny;
pub mod web_client;
