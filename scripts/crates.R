# Lists the bundled crates' authors and licences in a package folder, and checks that the Rust
# version it declares is the one they need. Arguments: `cargo metadata`'s output, and the folder.
arguments <- commandArgs(TRUE)
crates <- jsonlite::read_json(arguments[[1]])$packages
is_bundled <- vapply(crates, function(crate) !is.null(crate$source), logical(1))

entries <- vapply(
  crates[is_bundled],
  function(crate) {
    authors <- trimws(sub("<.*", "", unlist(crate$authors)))
    if (!length(authors)) {
      authors <- paste("the authors of", crate$name)
    }
    sprintf(
      "%s %s\n  Authors: %s\n  Licence: %s",
      crate$name,
      crate$version,
      toString(authors),
      crate$license
    )
  },
  character(1)
)
writeLines(
  c(
    "The Rust crates that latentfim is built with. Its tarball has them in src/rust/vendor.tar.xz.",
    "",
    entries
  ),
  file.path(arguments[[2]], "inst", "AUTHORS")
)

needed <- max(numeric_version(unlist(lapply(crates[is_bundled], `[[`, "rust_version"))))
requirements <- read.dcf(file.path(arguments[[2]], "DESCRIPTION"), "SystemRequirements")
declared <- c(
  sub(".*rustc \\(>= ([0-9.]+)\\).*", "\\1", requirements),
  unlist(lapply(crates[!is_bundled], `[[`, "rust_version"))
)
if (any(numeric_version(declared) != needed[, 1:2])) {
  stop(
    "The crates need Rust ",
    needed,
    ", but DESCRIPTION and Cargo.toml declare ",
    toString(declared)
  )
}
