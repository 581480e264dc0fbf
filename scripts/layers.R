# Fails if a lower layer uses a higher one, in R or in the Rust core. Run it from the top.
source("scripts/definitions.R")

# The core's modules from the lowest up. Each may use only those before it.
rust_layers <- c(
  c("error", "log", "runtime", "linalg", "special", "simd", "expr", "transform", "distribution"),
  c("formula", "dynamics", "integrate", "information", "saem", "estimate", "fitting", "mixture"),
  paste0("mixed::", c("specification", "mu_referencing", "problem", "parameters", "model")),
  paste0("mixed::", c("marginal", "stochastic", "start", "refine", "results")),
  paste0("mixed::", c("multistart", "classes", "fit", "design", "checks")),
  paste0("mixed::", c("forecast", "description"))
)

# A row for each name that one R file uses and another defines.
r_uses <- function() {
  definitions <- lapply(stats::setNames(nm = Sys.glob("R/*.R")), definitions_in)
  names <- unlist(lapply(definitions, names))
  if (anyDuplicated(names)) {
    stop("Defined twice: ", toString(names[duplicated(names)]))
  }
  home <- stats::setNames(rep(names(definitions), lengths(definitions)), names)
  globals <- function(code) codetools::findGlobals(as.function(list(code)))
  used <- lapply(definitions, function(file) intersect(unlist(lapply(file, globals)), names))
  name <- unlist(used, use.names = FALSE)
  uses <- data.frame(from = rep(names(used), lengths(used)), to = unname(home[name]), name)
  uses[uses$from != uses$to, ]
}

# The layer of an R file is the digit that begins its name.
r_faults <- function(uses) {
  from <- as.integer(substr(basename(uses$from), 1, 1))
  to <- as.integer(substr(basename(uses$to), 1, 1))
  # Once a model is described, its data and its problem need nothing from the readers.
  is_allowed <- from >= to & !(to == 3 & from %in% 4:5)
  sprintf("%s uses `%s` of %s", uses$from, uses$name, uses$to)[!is_allowed %in% TRUE]
}

# The largest set of files in which each reaches every other.
largest_cycle <- function(uses) {
  files <- union(uses$from, uses$to)
  reaches <- table(factor(uses$from, files), factor(uses$to, files)) > 0
  for (step in seq_len(ceiling(log2(length(files))))) {
    reaches <- reaches | reaches %*% reaches > 0
  }
  is_mutual <- reaches & t(reaches)
  sort(files[is_mutual[which.max(rowSums(is_mutual)), ]])
}

all_matches <- function(pattern, text) regmatches(text, gregexpr(pattern, text, perl = TRUE))[[1]]

# A Rust file without its comments, and without the items that are compiled only for tests.
rust_code <- function(file) {
  text <- paste(sub("(^|\\s)//.*", "", readLines(file)), collapse = "\n")
  gsub("#\\[cfg\\(test\\)\\][^{;]*(;|(\\{(?:[^{}]++|(?2))*\\}))", "", text, perl = TRUE)
}

# The paths in some code that begin with a pattern, with `a::{b, c}` as `a::b` and `a::c`.
rust_paths <- function(code, start) {
  paths <- all_matches(paste0(start, "(?:\\w+::)*(?:\\w+|\\*|(\\{(?:[^{}]++|(?1))*\\}))"), code)
  ungrouped <- function(path) {
    if (!endsWith(path, "}")) {
      return(path)
    }
    members <- rust_paths(sub("^[^{]*[{]", "", gsub(" as \\w+", "", path)), "")
    paste0(sub("[{].*", "", path), members)
  }
  as.character(unlist(lapply(paths, ungrouped)))
}

# The layer in which an absolute path lies, looking through the re-exports of the crate and `mixed`.
rust_layer <- function(path, exports) {
  depth <- if (startsWith(path, "mixed::")) 2 else 1
  item <- paste(utils::head(strsplit(path, "::")[[1]], depth), collapse = "::")
  if (item %in% names(exports)) exports[[item]] else item
}

rust_exports <- function(file, prefix) {
  paths <- rust_paths(rust_code(file), "(?<=use )")
  stats::setNames(paste0(prefix, sub("::.*", "", paths)), paste0(prefix, sub(".*::", "", paths)))
}

rust_faults <- function(root = "src/rust/core/src") {
  exports <- c(
    rust_exports(file.path(root, "lib.rs"), ""),
    rust_exports(file.path(root, "mixed/mod.rs"), "mixed::")
  )
  files <- list.files(root, "[.]rs$", recursive = TRUE)
  files <- files[!grepl("(^|/)tests(/|[.]rs$)", files) & !files %in% c("lib.rs", "mixed/mod.rs")]
  faults <- lapply(files, function(file) {
    module <- strsplit(sub("(/mod)?[.]rs$", "", file), "/")[[1]]
    absolute <- function(path) {
      steps <- strsplit(path, "::")[[1]]
      kept <- if (steps[[1]] == "crate") 0 else max(length(module) - sum(steps == "super"), 0)
      paste(c(module[seq_len(kept)], steps[!steps %in% c("crate", "super")]), collapse = "::")
    }
    paths <- rust_paths(rust_code(file.path(root, file)), "\\b(?:crate|super)::")
    used <- unique(vapply(lapply(paths, absolute), rust_layer, "", exports))
    layer <- rust_layer(paste(module, collapse = "::"), exports)
    if (!layer %in% rust_layers) {
      return(paste0("The module `", layer, "` needs a place among `rust_layers`."))
    }
    is_allowed <- match(used, rust_layers) <= match(layer, rust_layers)
    sprintf("%s/%s uses `%s`", root, file, used[!is_allowed %in% TRUE])
  })
  unique(unlist(faults))
}

uses <- r_uses()
cycle <- basename(largest_cycle(uses))
cat("The largest cycle between R files has", paste0(length(cycle), ":"), cycle, fill = 100)
faults <- c(r_faults(uses), rust_faults())
writeLines(c(faults, paste(length(faults), "uses go against the layers.")))
quit(status = as.integer(length(faults) > 0))
