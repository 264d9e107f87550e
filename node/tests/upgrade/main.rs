//! Today's program beside the last release, which `e2e/previous-release` builds from git history.

mod fleet;
mod founding;
mod old_clients;
mod refusals;
mod rolling;
