# Checks the Rust toolchain and writes src/Makevars (src/Makevars.win on Windows).

requirements <- read.dcf("DESCRIPTION", "SystemRequirements")
minimum <- sub(".*rustc \\(>= ([0-9.]+)\\).*", "\\1", requirements)

#' Stop the installation with advice on getting Rust
#' @param problem String.
#' @noRd
refuse <- function(problem) {
  message(
    "latentfim needs cargo and rustc ",
    minimum,
    " or later, but ",
    problem,
    ".\n",
    "Install Rust with rustup (https://rustup.rs), or update it with `rustup update stable`,\n",
    "then install latentfim again."
  )
  quit(status = 1)
}

#' Find a Rust tool that is recent enough
#' @param tool String: "cargo" or "rustc".
#' @return List: its `folder` and its `version`.
#' @noRd
find_tool <- function(tool) {
  home <- Sys.getenv("USERPROFILE", Sys.getenv("HOME"))
  # An R started from a desktop often lacks rustup's folder on its PATH.
  rustup <- file.path(Sys.getenv("CARGO_HOME", file.path(home, ".cargo")), "bin", tool)
  paths <- Filter(nzchar, Sys.which(c(tool, rustup)))
  if (!length(paths)) {
    refuse(paste(tool, "was not found"))
  }
  report <- suppressWarnings(system2(paths[[1]], "--version", stdout = TRUE))
  version <- regmatches(report, regexpr("[0-9]+\\.[0-9]+(\\.[0-9]+)?", report))
  if (!length(version)) {
    refuse(paste(paths[[1]], "does not run"))
  }
  if (numeric_version(version[[1]]) < minimum) {
    refuse(paste("this", tool, "is", version[[1]]))
  }
  message("Using ", report[[1]])
  list(folder = normalizePath(dirname(paths[[1]]), winslash = "/"), version = version[[1]])
}

cargo <- find_tool("cargo")
rustc <- find_tool("rustc")
has_avx512 <- numeric_version(rustc$version) >= "1.89"
is_vendored <- file.exists("src/rust/vendor.tar.xz")
kept_target <- Sys.getenv("CARGO_TARGET_DIR")
if (nzchar(kept_target)) {
  dir.create(kept_target, recursive = TRUE, showWarnings = FALSE)
  kept_target <- normalizePath(kept_target, winslash = "/")
}
system_name <- Sys.info()[["sysname"]]

settings <- c(
  CARGO = file.path(cargo$folder, "cargo"),
  RUSTC = file.path(rustc$folder, "rustc"),
  TARGET_DIR = if (nzchar(kept_target)) kept_target else "rust/target",
  UNPACK = if (is_vendored) "tar -xJf rust/vendor.tar.xz -C rust" else "true",
  # With the crates at hand, cargo needs neither the network nor the user's home.
  CARGO_ENV = if (is_vendored) "CARGO_HOME=\"`pwd`/rust/home\"" else "",
  CARGO_FLAGS = paste(
    if (is_vendored) "--offline --jobs 2 --config rust/vendor/config.toml" else "",
    if (has_avx512) "" else "--no-default-features"
  ),
  # Keeping Rust's symbols private lets the linker drop the code that is never called.
  LINK_FLAGS = if (system_name == "Linux") "-Wl,--gc-sections,--exclude-libs,ALL -Wl,-S" else "",
  RUST_TARGET = if (R.version$arch == "aarch64") {
    "aarch64-pc-windows-gnullvm"
  } else {
    "x86_64-pc-windows-gnu"
  }
)
makevars <- if (.Platform$OS.type == "windows") "src/Makevars.win" else "src/Makevars"
lines <- readLines(paste0(makevars, ".in"))
for (name in names(settings)) {
  lines <- gsub(paste0("@", name, "@"), settings[[name]], lines, fixed = TRUE)
}
output <- file(makevars, "wb")
writeLines(lines, output)
close(output)
