# `optimisation_log()`: the core's record of a fit, as a data frame.

#' What the maximiser did, and why
#'
#' Lists every step and every decision of a fit, in order. Read it when a fit is slow, does not
#' converge, or ends on a boundary.
#'
#' The stages of a mixed-effects fit are these. `vignette("methods")` describes each.
#'
#' | stage | what happens |
#' | --- | --- |
#' | `start` | The model without random effects is fitted, to improve the starting values. |
#' | `pilot runs` | Short runs of SAEM rank the starts. |
#' | `SAEM` | The main run, from the best start. |
#' | `search`, `search for classes` | Newton's method locates each local maximum; one is chosen. |
#' | `refinement` | Newton's method finishes that maximum, and the integrals are made accurate. |
#' | `checks` | The fit looks for infinite estimates, and gives its verdict on convergence. |
#'
#' A finite mixture has the stage `search` alone. The wording of the log is for
#' reading, and may change between releases.
#'
#' A fit does not hold its timings, so that one seed always gives the same object. The R session
#' keeps them for its last 100 fits. For any other fit, `seconds` is `NA`.
#'
#' @param fit A fit of this package.
#' @return A data frame with a row for each step or decision: its `stage`, `action` and `reason`,
#'   the log-likelihood `logLik` at that point (`NA` where none is computed), and the work done
#'   since the fit began, in `evaluations` and `seconds`. An evaluation is one subject's likelihood
#'   at one value of its random effects; those that interpolate differential equations are not
#'   counted. There are no rows for a fit that another package made, or that was saved by a release
#'   without logs.
#' @seealso [maxima()], [latentfim-diagnosis]
#' @examples
#' model <- mixed_model(
#'   distance ~ a + b * age,
#'   start = c(a = 17, b = 0.3), random = "a", upper = c(b = 0.5)
#' )
#' fit <- suppressWarnings(fit_mixed(model, nlme::Orthodont, group = "Subject"))
#' optimisation_log(fit)
#' @export
optimisation_log <- function(fit) {
  log <- check_fit(fit)[["log"]]
  if (!length(log$stage)) {
    inform("no_log", "This fit has no log: it was converted, or saved by an earlier release.")
  }
  data.frame(
    stage = as.character(log$stage),
    action = as.character(log$action),
    reason = as.character(log$reason),
    logLik = replace(as.double(log$logLik), is.na(log$logLik), NA),
    evaluations = as.double(log$evaluations),
    seconds = log_seconds(log)
  )
}
