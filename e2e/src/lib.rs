pub mod kubernetes;
pub mod local;
