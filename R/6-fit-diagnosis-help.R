#' Diagnosing a fit
#'
#' A fit stops with an error where the model is undefined at its start, or the likelihood can have
#' no maximum. Otherwise it is returned, and whatever puts its standard errors in doubt is raised as
#' a warning and repeated by [summary()].
#'
#' Warnings have the class `latentfim_warning`, a subclass
#' `latentfim_warning_<cause>` with a cause from the list below, and the parameters concerned in
#' their element `terms`. Errors likewise have the class `latentfim_error` and a subclass.
#'
#' @section Warnings:
#' \describe{
#' \item{`unidentified`}{The likelihood is flat along a combination of these parameters, as for `a`
#'   and `b` in `y ~ a * b * x`. This is judged on the information scaled to a unit diagonal, so
#'   units do not matter. Their standard errors are `NA`; the others are valid. Fix one of them, or
#'   rewrite the model.}
#' \item{`too_many_components`}{A mixture gains no more over one with a component or a class
#'   fewer than it could by chance. Use fewer. See [fit_mixture()] and [latent_classes()].}
#' \item{`local_maximum`}{A mixture from your `start`, or from another package, has a lower
#'   likelihood than one with a component fewer. `update(fit)` searches from many starts. Or a
#'   [profile][profile.latentfim_fit()] rises above its fit: see [maxima()].}
#' \item{`few_subjects`}{The scores sum to zero at a maximum, so their matrix is singular unless
#'   there are more subjects than parameters. Use `type = "observed"`.}
#' \item{`singular`}{The score matrix is singular for another reason, most often a covariate level
#'   that only one subject has. Use `type = "observed"`.}
#' \item{`disagreement`}{Two kinds of standard error differ by more than 1.5 times, because the
#'   subjects are few or because the model misfits. [summary()] tells which by simulation, and
#'   `vignette("intervals")` gives the rule.}
#' \item{`short_profile`, `not_calibrated`}{An end of an interval from the profile likelihood is
#'   unknown, or could not be corrected for the size of the study.}
#' \item{`boundary`}{A parameter is at the edge of its range: a variance at zero, a correlation at 1
#'   or -1, a probability at 0 or 1, a size at infinity, a bound in nlmixr2's `ini()`. It is held
#'   there and has no standard error. The log-likelihood and the others' standard errors are those
#'   of the model with it so held. Consider the simpler model that this amounts to.}
#' \item{`separation`, `unbounded`}{The likelihood keeps rising as these parameters run off to
#'   infinity, so their estimates are only where the search stopped. With binary or count data a
#'   covariate predicts some responses perfectly. Otherwise the data cannot bound the parameter.}
#' \item{`not_converged`}{The estimates are more than 0.02 standard errors from a maximum (one
#'   standard error with `refine = FALSE`). Try other starting values, more iterations, or a simpler
#'   model.}
#' \item{`not_at_maximum`}{Another package's estimates do not maximise the exact likelihood, as with
#'   REML or a linearised or Laplace likelihood. The information is that at those estimates.
#'   `update(fit)` finds the maximum.}
#' \item{`not_positive_definite`}{The likelihood curves upwards in some direction, so this is no
#'   maximum and the observed standard errors are `NA`. With `refine = FALSE` it may be Monte Carlo
#'   error.}
#' \item{`poor_mixing`}{With `refine = FALSE`: some subjects' chains were worth fewer than 20
#'   independent draws. Refine the fit, or use more iterations or chains.}
#' \item{`inaccurate`}{The numerical error stayed above twice its target; [std_errors()] gives the
#'   error reached, and a `precision` in [saem_control()] asks for more work. The targets are 0.2%
#'   of each standard error, 0.01 standard errors for each estimate, and 0.01 for the
#'   log-likelihood. With five or more random effects the first is 0.4% and the last 0.016, and with
#'   `refine = FALSE` the first is 4%. The last grows with the root of the number of subjects beyond
#'   1,000, and is a quarter more for an [update()] that shares an earlier fit's integrals.}
#' \item{`time_limit`}{The fit was cut short. Its numerical error is still reported, but the search
#'   for other maxima may be unfinished. [update()] goes on from it.}
#' \item{`not_smooth`}{A parameter without a random effect moves a jump of the model (`ifelse`), or
#'   a corner (`pmax`, a lag) that a random effect moves too. Its derivatives then miss a term, and
#'   differences of the likelihood showed that this matters. Smooth the jump, give the parameter a
#'   random effect, or fix it.}
#' \item{`unsolved`}{The [differential equations][latentfim-equations] cannot be solved at some
#'   likely values of a subject's random effects. Those count as impossible, so the results are
#'   those of a model that is cut off there.}
#' \item{`empty_endpoint`, `empty_level`, `no_events`}{The data lack an endpoint, a category or any
#'   event. The parameters that belong to that alone have no estimate.}
#' \item{`failed_replicates`}{Some replicates of [fim_study()] or [bootstrap_fit()] gave no result.
#'   The printed object counts them by cause.}
#' }
#'
#' @section Exact zeros:
#' Under proportional error, a response of exactly zero has an infinite density where its prediction
#' is zero too, as before a lag. With combined error the same drives the additive variance to zero.
#' If the likelihood has an ordinary maximum away from that spike, the fit returns it. If not, it
#' stops with the error `exact_zeros`, which names the rows: leave them out or mark them as
#' censored.
#'
#' @section What is not detected:
#' The search for maxima is wide but not exhaustive, so one that [maxima()] does not list may be
#' higher. With absorption and elimination swapped, a PK model has a second maximum about as high.
#' The fit keeps to the side of its start, so start with `ka` on the side of `Cl / V` that you
#' believe.
#'
#' The numerical error is itself an estimate. Where one subject accounts for most of it, it can be
#' too small by chance; a second seed shows that.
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
#' model may have 100 structural parameters, 100 states, 20 random effects and 250 parameters in
#' all; a mixture 50 components, 100 columns and 1,000 parameters. Beyond these the refusal is
#' immediate. [latentfim-levels] gives the limits on groups within subjects.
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
