# The settings of a fit: `saem_control()`, its checks, and the form in which the core reads them.

#' Settings of a fit
#'
#' The defaults suit most models. The stochastic approximation (SAEM) stops by itself, and its
#' result is then refined by numerical integration and Newton's method. [optimisation_log()] shows
#' the steps that a fit took.
#'
#' @param iterations `NULL`, or two whole numbers: the iterations of the burn-in and of the
#'   averaging that follows it. By default the burn-in ends when the estimates stop drifting, and a
#'   fit that will be refined then averages over 32 iterations. With `refine = FALSE`, the averaging
#'   goes on until the Monte Carlo error is 1% of each score and 2% of each observed standard error,
#'   or for at most 16,384 iterations.
#' @param step `NULL`, or a function of the iteration number that gives the step size, above 0 and
#'   at most 1. The default is 1 in the burn-in, then `k^-0.6` at the k-th iteration after it.
#' @param chains `NULL`, or a whole number: the Markov chains per subject. The default gives at
#'   least 64 chains over all subjects, or down to 16 where nested groups or a solver make draws
#'   costly. For a mixture it gives 20,000 draws of a class per iteration.
#' @param refine Flag. With `FALSE` the result is that of SAEM alone. The exception is a run that
#'   ends beyond a bound (`lower` or `upper` of [mixed_model()]). Such a run is refined after all,
#'   because the refinement is what holds an estimate on a bound that it would pass.
#' @param seed `NULL`, or a whole number. With a seed, the fit leaves R's random numbers untouched.
#'   Without one, [set.seed()] makes the fit reproducible.
#' @param threads `NULL`, or a whole number. The default is `getOption("latentfim.threads")` if that
#'   is set, and otherwise every core. Results do not depend on the number of threads.
#' @param progress Flag: show a progress bar once a fit has lasted half a second. While the fit
#'   integrates, the bar shows the numerical error reached.
#' @param precision `NULL`, or a number: the numerical error to aim for, as a fraction of each
#'   standard error. The targets for the estimates and the log-likelihood are proportional to it.
#'   The default is 0.002 with up to four random effects, and 0.004 with more, which are integrated
#'   by sampling. By default a fit stops short of the target, and says so, once more work would gain
#'   little. If you give a `precision`, sampling goes on up to about a million points per subject.
#'   Dividing the error by ten takes about thirty times as many points.
#' @param time_limit `NULL`, or a number of seconds. When the time is up the fit stops, spends about
#'   one more second on its report, and warns of what is unfinished. It has standard errors only if
#'   it was next to its maximum: see [latentfim-diagnosis]. [update()] goes on from where it
#'   stopped. Reading the data counts towards the limit but is never broken off. A fit that is cut
#'   short depends on the machine's speed, whatever the `seed`. In a simulation study or a
#'   bootstrap, the limit applies to each fit.
#' @return A list of class `latentfim_control`.
#' @examples
#' # The schedule of Delattre and Kuhn's first PK study
#' control <- saem_control(
#'   iterations = c(1000, 2000),
#'   step = function(k) if (k <= 1000) 0.95 else (k - 1000)^-0.6,
#'   refine = FALSE
#' )
#' @export
saem_control <- function(
  iterations = NULL,
  step = NULL,
  chains = NULL,
  refine = TRUE,
  seed = NULL,
  threads = NULL,
  progress = interactive(),
  precision = NULL,
  time_limit = NULL
) {
  iterations <- check_iterations(iterations)
  structure(
    list(
      format_version = format_version,
      iterations = iterations,
      steps = if (!is.null(step)) {
        tabulate_steps(step, sum(iterations %||% vocabulary()$longest_run))
      },
      chains = if (!is.null(chains)) check_count(chains, "chains", most = limits$chains),
      refine = check_flag(refine, "refine"),
      seed = check_seed(seed),
      threads = if (!is.null(threads)) check_count(threads, "threads", most = limits$threads),
      progress = check_flag(progress, "progress"),
      precision = check_precision(precision),
      time_limit = check_time_limit(time_limit)
    ),
    class = "latentfim_control"
  )
}

#' NULL, or the numerical error aimed for
#' @param precision The argument.
#' @noRd
check_precision <- function(precision) {
  if (!is.null(precision) && !(is_number(precision) && precision >= 1e-5 && precision <= 0.1)) {
    abort(
      "argument",
      "`precision` must be one number from 0.00001 to 0.1: a fraction of each standard error, ",
      "such as 0.01 for 1%."
    )
  }
  if (!is.null(precision)) as.double(precision)
}

#' NULL, or the seconds that a fit may take
#' @param time_limit The argument.
#' @noRd
check_time_limit <- function(time_limit) {
  if (inherits(time_limit, "difftime")) {
    time_limit <- as.double(time_limit, units = "secs")
  }
  is_valid <- is.numeric(time_limit) && length(time_limit) == 1 && isTRUE(time_limit > 0)
  if (!is.null(time_limit) && !is_valid) {
    abort("argument", "`time_limit` must be one number of seconds, above zero.")
  }
  if (is_valid && is.finite(time_limit)) as.double(time_limit)
}

#' NULL, or the lengths of the two phases
#' @param iterations The argument.
#' @noRd
check_iterations <- function(iterations) {
  if (is.null(iterations)) {
    return(NULL)
  }
  is_valid <- is.numeric(iterations) &&
    length(iterations) == 2 &&
    isTRUE(all(iterations >= 0 & iterations == round(iterations))) &&
    sum(iterations) >= 1
  if (!is_valid) {
    abort(
      "argument",
      "`iterations` must be two whole numbers, `c(burn_in, averaging)`, ",
      "neither negative and not both zero."
    )
  }
  check_limit(sum(iterations), "iterations", "`iterations`")
  as.double(iterations)
}

#' The step size at each iteration
#' @param step Function.
#' @param count Number of iterations.
#' @noRd
tabulate_steps <- function(step, count) {
  if (!is.function(step)) {
    abort("argument", "`step` must be a function of the iteration number.")
  }
  steps <- tryCatch(lapply(as.double(seq_len(count)), step), error = function(error) {
    abort("argument", "`step` failed: {conditionMessage(error)}")
  })
  is_valid <- vapply(steps, function(size) is_number(size) && size > 0 && size <= 1, logical(1))
  if (!all(is_valid)) {
    first <- which(!is_valid)[[1]]
    abort(
      "argument",
      "`step` must give one number above 0 and at most 1, ",
      "but at iteration {first} it gives {code_text(steps[[first]])}."
    )
  }
  as.double(unlist(steps))
}

#' Settings made by `saem_control()`
#' @param control The argument.
#' @noRd
check_control <- function(control) {
  check_class(control, "latentfim_control", "control", "`saem_control()`")
}

#' The settings as Rust reads them, with the seed drawn
#' @param control List from `saem_control()`.
#' @noRd
core_control <- function(control) {
  c(
    control[c("iterations", "steps", "chains", "refine")],
    list(precision = control[["precision"]], seed = core_seed(control$seed))
  )
}

#' A seed for Rust: the one given, or else one drawn from R's stream
#' @param seed NULL or a number.
#' @noRd
core_seed <- function(seed = NULL) seed %||% sum(floor(stats::runif(2) * 2^26) * c(2^26, 1))

#' The number of threads when none is asked for; 0 lets Rust count the cores
#' @noRd
default_threads <- function() {
  chosen <- getOption("latentfim.threads")
  if (!is.null(chosen)) {
    return(check_count(chosen, "options(latentfim.threads = )", most = limits$threads))
  }
  if (tolower(Sys.getenv("_R_CHECK_LIMIT_CORES_", "false")) %in% c("false", "")) 0 else 2
}
