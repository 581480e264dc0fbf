#' Diagnosing a fit
#'
#' A fit is always returned. Whatever puts its standard errors in doubt is raised as a warning and
#' repeated by [summary()]. Warnings have the class `latentfim_warning`, a subclass
#' `latentfim_warning_<cause>` with a cause from the list below, and the parameters concerned in
#' their element `terms`. Errors likewise have the class `latentfim_error` and a subclass.
#'
#' @section Warnings:
#' \describe{
#' \item{`unidentified`}{The likelihood is flat along a combination of these parameters, as for `a`
#'   and `b` in `y ~ a * b * x`. This is judged on the information scaled to a unit diagonal, so
#'   units do not matter. Their standard errors are `NA`; the others are valid. Fix one of them, or
#'   rewrite the model.}
#' \item{`few_subjects`}{The scores sum to zero at a maximum, so their matrix is singular unless
#'   there are more subjects than parameters. Use `type = "observed"`.}
#' \item{`singular`}{The score matrix is singular for another reason, most often a covariate level
#'   that only one subject has. Use `type = "observed"`.}
#' \item{`disagreement`}{Score and observed standard errors estimate the same thing, but here differ
#'   by more than 1.5 times. With fewer than ten subjects per parameter the score ones are erratic
#'   and mostly too large: use `type = "observed"`. With more, the model is suspect: look at the
#'   residuals, and use `type = "sandwich"`.}
#' \item{`boundary`}{A variance is zero, a correlation is 1 or -1, or a Poisson mean is zero. The
#'   log-likelihood is that of the boundary. The parameter has no standard error, and the others'
#'   are those of the model with it held there. Consider dropping the random effect.}
#' \item{`separation`, `unbounded`}{The likelihood keeps rising as these parameters run off to
#'   infinity, so their estimates are only where the search stopped. With binary or count data a
#'   covariate predicts some responses perfectly. Otherwise the data cannot bound the parameter.}
#' \item{`not_converged`}{The estimates are more than 0.02 standard errors from a maximum (one
#'   standard error with `refine = FALSE`). Try other starting values, more iterations, or a simpler
#'   model. A covariance matrix with some entries fixed cannot reach a singular maximum. With
#'   combined error there is no maximum if every row predicted to be zero is zero.}
#' \item{`not_at_maximum`}{Another package's estimates do not maximise the exact likelihood, as with
#'   REML or a linearised or Laplace likelihood. The information is that at those estimates.
#'   `update(fit)` finds the maximum.}
#' \item{`not_positive_definite`}{The likelihood curves upwards in some direction, so this is no
#'   maximum and the observed standard errors are `NA`. With `refine = FALSE` it may be Monte Carlo
#'   error.}
#' \item{`poor_mixing`}{With `refine = FALSE`: some subjects' chains were worth fewer than 20
#'   independent draws. Refine the fit, or use more iterations or chains.}
#' \item{`inaccurate`}{The numerical error stayed above twice its target at the highest effort. The
#'   targets are 0.2% of each standard error (4% with `refine = FALSE`), 0.01 standard errors for
#'   each estimate, and 0.01 for the log-likelihood (growing with the root of the number of subjects
#'   beyond 1,000). [std_errors()] gives the error reached.}
#' \item{`not_smooth`}{A parameter without a random effect moves a jump of the model (`ifelse`), or
#'   a corner (`pmax`, a lag) that a random effect moves too. Its derivatives then miss a term, and
#'   differences of the likelihood showed that this matters. Smooth the jump, give the parameter a
#'   random effect, or fix it.}
#' \item{`failed_replicates`}{Some replicates of [fim_study()] or [bootstrap_fit()] gave no result.
#'   The printed object counts them by cause.}
#' }
#'
#' @section What is not detected:
#' The search tries several starts, but another maximum may be higher. The fit keeps the maximum
#' that your start leads to unless another's log-likelihood is higher by 10. With absorption and
#' elimination swapped, a PK model has a second maximum about as high, so start with `ka` on the
#' side of `Cl / V` that you believe.
#'
#' A subject's conditional distribution may have several modes. They are searched for from points
#' around the subject's best one and integrated together, and the summary counts such subjects. A
#' narrow mode far from all of those points could be missed.
#'
#' Values of the random effects at which the model is undefined, such as a negative rate, count as
#' having likelihood zero. A `transform` avoids them.
#'
#' @section Limits:
#' A formula may have 5,000 operations nested 200 deep, and its second derivatives a million. A
#' model may have 100 structural parameters, 20 random effects and 250 parameters in all; a mixture
#' 50 components. Beyond these the refusal is immediate. There is one level of grouping.
#'
#' @examples
#' model <- mixed_model(distance ~ a * b + c * age, start = c(a = 4, b = 4, c = 1), random = "c")
#' fit <- withCallingHandlers(
#'   fit_mixed(model, nlme::Orthodont, group = "Subject"),
#'   latentfim_warning_unidentified = function(warning) {
#'     print(warning$terms)
#'     invokeRestart("muffleWarning")
#'   }
#' )
#' @name latentfim-diagnosis
NULL
