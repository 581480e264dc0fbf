# The progress bar of fits and replicates.

#' A progress bar that appears once the work has lasted half a second
#' @param show Flag.
#' @param delay Number: the seconds before it appears.
#' @return List of the functions `update(stage, fraction, error)` and `close()`.
#' @noRd
progress_bar <- function(show, delay = 0.5) {
  started <- proc.time()[["elapsed"]]
  shown <- ""
  update <- function(stage, fraction, error) {
    if (!show || !nzchar(stage) || proc.time()[["elapsed"]] - started < delay) {
      return()
    }
    line <- progress_line(stage, fraction, error)
    if (line != shown) {
      cat("\r", formatC(line, width = -nchar(shown)), sep = "", file = stderr())
    }
    shown <<- line
  }
  list(update = update, close = function() if (nzchar(shown)) cat("\n", file = stderr()))
}

#' One state of the bar
#' @param stage String.
#' @param fraction Number from 0 to 1.
#' @param error Number: the numerical error, as a fraction of a standard error; NaN if unknown.
#' @return String.
#' @noRd
progress_line <- function(stage, fraction, error) {
  width <- 30
  sprintf(
    "%-11s |%-*s| %3.0f%%%s",
    stage,
    width,
    strrep("=", round(width * fraction)),
    100 * fraction,
    if (is.finite(error)) sprintf("  numerical error %.2g%%", 100 * error) else ""
  )
}
