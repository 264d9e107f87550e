//! As much of the `protobuf-build` crate as the build script of `raft-proto` calls.
//!
//! The published crate runs `protoc` 3, and bundles none for Apple Silicon. This one gives the same
//! generator a parser that is written in Rust.

use std::path::PathBuf;
use std::{env, fs};

use protobuf_codegen_pure::{Codegen, Customize};

#[derive(Default)]
pub struct Builder(Codegen);

impl Builder {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn search_dir_for_protos(&mut self, folder: &str) -> &mut Self {
        self.0.input(format!("{folder}/eraftpb.proto"));
        self
    }

    pub fn includes(&mut self, folders: &[String]) -> &mut Self {
        self.0.includes(folders);
        self
    }

    /// The parser has them built in.
    pub fn include_google_protos(&mut self) -> &mut Self {
        self
    }

    pub fn generate(&mut self) {
        let folder = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets it")).join("protos");
        fs::create_dir_all(&folder).expect("the build folder can be written");
        let options = Customize {
            gen_mod_rs: Some(true),
            carllerche_bytes_for_bytes: Some(true),
            ..Customize::default()
        };
        self.0.out_dir(folder).customize(options).run().expect("raft's messages can be generated");
    }
}
