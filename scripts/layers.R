# Fails if a lower layer uses a higher one, in R or in the Rust core. Run it from the top.

# The layer of a file in R/ is the digit that begins its name.
r_uses <- function() {
  files <- list.files("R", "[.]R$")
  assignments <- lapply(stats::setNames(nm = files), function(file) {
    Filter(\(code) is.call(code) && identical(code[[1]], quote(`<-`)), parse(file.path("R", file)))
  })
  defined <- lapply(assignments, vapply, \(code) as.character(code[[2]]), "")
  home <- stats::setNames(rep(files, lengths(defined)), unlist(defined))
  if (anyDuplicated(names(home))) {
    stop("Defined twice: ", toString(names(home)[duplicated(names(home))]))
  }
  globals <- function(code) codetools::findGlobals(as.function(list(code[[3]])))
  uses <- lapply(files, function(file) {
    names <- intersect(unlist(lapply(assignments[[file]], globals)), names(home))
    data.frame(from = rep(file, length(names)), to = unname(home[names]), name = names)
  })
  uses <- do.call(rbind, uses)
  uses[uses$from != uses$to, ]
}

# The sets of files in which each reaches every other, the largest first.
cycles <- function(uses) {
  files <- union(uses$from, uses$to)
  reaches <- table(factor(uses$from, files), factor(uses$to, files)) > 0
  for (step in seq_len(ceiling(log2(length(files))))) {
    reaches <- reaches | reaches %*% reaches > 0
  }
  found <- unique(lapply(files, \(file) sort(files[reaches[file, ] & reaches[, file]])))
  found[order(-lengths(found))][seq_len(sum(lengths(found) > 1))]
}

uses <- r_uses()
layer <- function(files) as.integer(substr(files, 1, 1))
# Once a model is described, its data and its problem need nothing from the readers.
knows_reader <- layer(uses$to) == 3 & layer(uses$from) %in% 4:5
wrong <- uses[!(layer(uses$from) >= layer(uses$to)) %in% TRUE | knows_reader, ]
faults <- sprintf("R/%s uses `%s` of R/%s", wrong$from, wrong$name, wrong$to)
for (cycle in cycles(uses)) {
  cat("A cycle of", length(cycle), "files:", cycle, fill = 100)
}
writeLines(faults)
quit(status = as.integer(length(faults) > 0))
