# The progress bar of fits and replicates.

#' A progress bar that appears once the work has lasted half a second
#' @param show Flag.
#' @param delay Number: the seconds before it appears.
#' @return List of the functions `update(stage, fraction, error)` and `close()`. `error` is the
#'   numerical error as a fraction of a standard error, or NaN if that is unknown.
#' @noRd
progress_bar <- function(show, delay = 0.5) {
  started <- proc.time()[["elapsed"]]
  shown <- ""
  update <- function(stage, fraction, error = NaN) {
    if (!show || !nzchar(stage) || proc.time()[["elapsed"]] - started < delay) {
      return()
    }
    bar <- strrep("=", round(30 * fraction))
    accuracy <- if (is.finite(error)) sprintf("  numerical error %.2g%%", 100 * error) else ""
    line <- sprintf("%-11s |%-30s| %3.0f%%%s", stage, bar, 100 * fraction, accuracy)
    if (line != shown) {
      cat("\r", formatC(line, width = -nchar(shown)), sep = "", file = stderr())
    }
    shown <<- line
  }
  list(update = update, close = function() if (nzchar(shown)) cat("\n", file = stderr()))
}
