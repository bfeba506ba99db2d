//! Trouble stays where it is: a sick group affects its own slots, and an odd client itself.

mod busy_script;
mod harmful_reads;
mod hung_group;
mod mixed_versions;
mod no_dashboard;
mod odd_clients;
mod refused_writes;
mod support;
