//! One replica on a real folder: the engines, the file formats, and what damage does.

mod changes;
mod damage;
mod deletions;
mod engines;
mod faults;
mod fixture;
mod fixture_2;
mod golden;
mod levels;
mod lone;
mod parsers;
mod receipts;
mod room;
mod snapshots;
mod turns;
