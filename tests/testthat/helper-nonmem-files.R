# Writes named files into a folder that lasts for the calling test, and gives the first's path.
local_run_files <- function(files, frame = parent.frame()) {
  paths <- file.path(withr::local_tempdir(.local_envir = frame), names(files))
  for (k in seq_along(paths)) {
    dir.create(dirname(paths[[k]]), showWarnings = FALSE, recursive = TRUE)
    writeLines(files[[k]], paths[[k]])
  }
  paths[[1]]
}

stream_in <- function(file) split_stream(readLines(file))
