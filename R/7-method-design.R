# `optimal_design()`. Its parts are in the files `7-method-design-*.R`.

#' Choose a design
#'
#' Finds the sampling times, doses or other values, and the sizes of the arms, that give the most
#' expected information. The information is that of [expected_fim()], with no linearisation, so any
#' model that can be simulated may be used.
#'
#' @section What may vary:
#' `vary` has an entry for each column of `design` whose values are to be chosen. In dosing records,
#' `TIME` moves only observations, and `AMT`, `RATE`, `TINF`, `DUR`, `II` and `ADDL` only doses. An
#' observation stays between its resets, and in its occasion if that begins with a dose. An entry is
#' a list of these settings:
#'
#' * `values`: the values allowed. For a factor or text, these are among its levels in `design`.
#' * `lower`, `upper`: the range allowed. Give one number each, or one for each row of an arm, or
#'   for each row that can move. `NA` keeps a row as it is.
#' * `fixed`: the numbers of the rows of each arm that stay as they are.
#' * `gap`: the least distance between two rows of an arm. Without it, a value may be repeated.
#' * `same`: `TRUE` or `"arms"` makes one choice for all arms. With `"endpoints"`, observations of
#'   different endpoints that have the same value in `design` move together. Both may be given.
#' * `per = "arm"`: one value for all the rows of an arm.
#'
#' A start that breaks these constraints is moved within them. Repeated samples are taken to have
#' independent errors, unless the model says otherwise; use `gap` if that is not credible.
#'
#' @section Criteria:
#' | `criterion` | minimises |
#' | --- | --- |
#' | `"D"` | the determinant of the covariance matrix of `parameters` |
#' | `"A"` | the sum of their squared relative standard errors |
#' | a formula, such as `~ log(2) * V / Cl` | the variance of that quantity |
#'
#' All the free parameters are still estimated, and a design that identifies them all is preferred
#' to any that does not. The information of a model's prior is added to the design's. With draws of
#' the parameters in `theta`, the mean of the criterion's logarithm over the draws is optimised,
#' which gives a design that is robust to a wrong guess.
#'
#' @section The search:
#' One value at a time is exchanged for a better one, from all over its range and then from nearby,
#' until none is found. All designs are simulated with the same random numbers, and a comparison
#' gets more simulated subjects only while it is undecided. Gains below 0.2% are not pursued, unless
#' the information has a closed form. Like any such search, this one may end at a local optimum: a
#' second start shows whether it has.
#'
#' If the errors are normal, the search first finds the best design for the model linearised at each
#' simulated subject's random effects (Retout and Mentré 2003), and goes on from there. Where a
#' subject takes long to simulate, as with differential equations and many random effects, the gains
#' that are not pursued may be up to 1%, and the printed result gives that limit. If the
#' approximation is then within 10% of the exact criterion, and nothing is censored, only the values
#' that it finds nearly best are compared exactly.
#'
#' The search represents a large sample of `covariates` by 64 of its subjects. The start and the
#' result are then evaluated afresh, with the whole sample and other random numbers, so the
#' efficiency is not flattered by the search. One seed gives one result on any number of threads.
#'
#' @inheritParams expected_fim
#' @param model A model from [mixed_model()], or one [written for nlmixr2][as_mixed_model()].
#' @param design The start: a data frame with one subject's rows, or a list with one for each arm.
#' @param theta Named numbers: a value for each free parameter. Or a fit, whose estimates are used.
#'   Or a data frame with a column for each parameter and a row for each draw.
#' @param vary List, named by column: see below.
#' @param allocate Flag: also share the subjects out among the arms. An arm may get none.
#' @param criterion `"D"`, `"A"` or a one-sided formula in the parameters.
#' @param parameters `NULL` for all the parameters, or character: those that matter.
#' @param control Settings from [saem_control()], of which `seed`, `threads`, `progress` and
#'   `time_limit` are used. The search gets two thirds of the time, and its evaluation the rest.
#' @param precision Number: that of the result's `information`, as in [expected_fim()].
#' @param x A result.
#' @param digits Whole number: the significant digits shown.
#' @param ... Not used: any further argument gives a warning.
#' @return A list of class `latentfim_design`:
#' * `design`, a list of arms, and `n_subjects`.
#' * `information`, as from [expected_fim()], and `initial`, that of the start, which is less
#'   precise. With draws, both are at the draws' mean.
#' * `efficiency` against the start, as in [design_efficiency()], and its Monte Carlo
#'   `efficiency_error`.
#' * `converged`, a flag. An unfinished search also gives a warning.
#' * `flat`, a data frame of the choices that hardly matter: moving one of them alone to `lower` or
#'   to `upper`, which are over a quarter of its range apart, is estimated to lose under 0.5%.
#'
#' [plot()][plot.latentfim_design] shows it, and [sampling_windows()], [design_power()],
#' [design_efficiency()], [expected_shrinkage()] and [fim_study()] take it.
#' @references
#' Meyer RK, Nachtsheim CJ (1995). The coordinate-exchange algorithm for constructing exact optimal
#' experimental designs. *Technometrics* 37, 60-69.
#'
#' Retout S, Mentré F (2003). Further developments of the Fisher information matrix in nonlinear
#' mixed effects models with evaluation in population pharmacokinetics. *Journal of
#' Biopharmaceutical Statistics* 13, 209-227.
#' @seealso `vignette("design")`
#' @examples
#' model <- mixed_model(y ~ e0 + top * dose / (ED50 + dose),
#'   start = c(e0 = 1, top = 5, ED50 = 25), random = NULL
#' )
#' theta <- c(e0 = 1, top = 5, ED50 = 25, sigma2 = 1)
#' arms <- lapply(c(10, 50, 100), function(dose) data.frame(dose))
#' optimal_design(model, arms, theta,
#'   n_subjects = 20, vary = list(dose = list(values = seq(0, 150, 5))),
#'   allocate = TRUE, parameters = "ED50"
#' )
#' @order 1
#' @export
optimal_design <- function(
  model,
  design,
  theta,
  n_subjects = 1,
  vary = list(),
  allocate = FALSE,
  criterion = "D",
  parameters = NULL,
  control = saem_control(),
  censoring = NULL,
  covariates = NULL,
  precision = 0.01
) {
  model <- check_mixed_design(if (!missing(model)) model)
  warn_of_saem_settings(check_control(control), "no model is fitted")
  warn_ignored(if (!is.null(control[["precision"]])) "control$precision", "use `precision` itself")
  precision <- check_fraction(precision, "precision")
  began <- proc.time()[["elapsed"]]
  time_left <- function(share = 1) {
    share * (control[["time_limit"]] %||% Inf) - (proc.time()[["elapsed"]] - began)
  }
  arms <- check_arms(design)
  sizes <- check_arm_sizes(n_subjects, length(arms))
  search <- new_search(model, arms, planning_values(theta), vary, allocate, censoring, covariates)
  start <- feasible_plan(search$space, sizes)
  seed <- core_seed(control$seed)
  evaluate <- function(problem, sizes, precision, stream, share) {
    control$seed <- c(seed, stream)
    control$time_limit <- if (is.finite(time_left())) max(time_left(share), 1e-3)
    result <- expected_mixed(
      problem,
      problem$arms,
      sizes,
      censoring,
      precision,
      control,
      most = 512
    )
    c(summarise_expected(result, 0.95), result["flags"])
  }
  initial <- evaluate(search$start, sizes, max(precision, 0.03), 1, 1 / 6)
  search$terms <- estimated_terms(initial)
  search$criteria <- lapply(search$draws, function(theta) {
    new_criterion(criterion, parameters, theta, search$terms)
  })
  found <- search_plans(search, start, c(seed, 2), control, function() time_left(2 / 3) > 0)
  data <- plan_rows(search$space, found$plan)
  problem <- bind_arms(model, data, covariates = search$covariates, like = search$start)
  information <- evaluate(problem, found$plan$sizes, precision, 3, 1)
  result <- new_design(search, found, arms, information, initial)
  result[c("efficiency", "efficiency_error")] <- gain_over_start(result, sizes, c(seed, 4), control)
  raise(design_findings(result, found, information$flags, precision))
  result
}

#' A model that has a design
#' @param model The argument.
#' @noRd
check_mixed_design <- function(model) {
  model <- check_model(read_if_needed(model))
  if (inherits(model, "latentfim_mixture_model")) {
    abort("argument", "A mixture has neither a design nor random effects. See `expected_fim()`.")
  }
  model
}

#' What a search needs, but for its estimated `terms` and its `criteria`, one for each draw
#' @inheritParams optimal_design
#' @param arms List of data frames.
#' @return List: the arguments, the `start` as a problem, the `draws` and the `space`.
#' @noRd
new_search <- function(model, arms, theta, vary, allocate, censoring, covariates) {
  if (check_flag(allocate, "allocate") && length(arms) == 1) {
    abort("argument", "`allocate` needs a `design` with several arms.")
  }
  if (!length(vary) && !allocate) {
    abort("argument", "There is nothing to choose. Give `vary`, or `allocate = TRUE`.")
  }
  draws <- check_draws(theta)
  covariates <- check_covariate_sample(covariates, arms)
  template <- stack_arms(arms)
  template$.row <- seq_len(nrow(template))
  start <- bind_arms(model, template, if (is.null(draws)) theta else colMeans(draws), covariates)
  complete <- function(row) {
    values <- stats::setNames(draws[row, ], colnames(draws))
    complete_theta(
      start$parameters,
      with_default_values(model, values, start$parameters),
      model$fixed
    )
  }
  space <- new_design_space(vary, template, start)
  check_read(names(vary), model)
  if (!is.null(space$roles$clock) && is.null(find_item(template, "EVID"))) {
    # Otherwise a dose of zero would be taken for an observation.
    space$template$EVID <- if ("AMT" %in% toupper(names(vary))) as.double(space$roles$is_dose)
  }
  list(
    model = model,
    start = start,
    draws = if (is.null(draws)) list(start$theta) else lapply(seq_len(nrow(draws)), complete),
    space = space,
    allocate = allocate,
    censoring = censoring,
    covariates = covariates
  )
}

#' Stop if a column is to be chosen that cannot change the information
#' @param names Character.
#' @inheritParams optimal_design
#' @noRd
check_read <- function(names, model) {
  read <- c(model_columns(model), if (has_clock(model)) c("TIME", dose_items))
  unread <- names[!toupper(names) %in% toupper(read)]
  if (length(unread) && is.null(model$statements$fn) && !length(model$data_rules$computed)) {
    abort("constraints", "`vary` names {ticked(unread)}, which the model does not read.")
  }
}

#' Draws of the parameters as a matrix; NULL if `theta` is one vector
#' @param theta The argument.
#' @noRd
check_draws <- function(theta) {
  if (!is.data.frame(theta) && !is.matrix(theta)) {
    return(NULL)
  }
  draws <- as.matrix(theta)
  if (!is.numeric(draws) || !nrow(draws) || !all(is.finite(draws)) || is.null(colnames(draws))) {
    abort("argument", "Draws in `theta` must be finite numbers, with a column for each parameter.")
  }
  draws
}

#' Build the result, but for its efficiency
#' @inheritParams new_judge
#' @param found List from `search_plans()`.
#' @param arms List of data frames: the start.
#' @param information,initial Lists from `summarise_expected()`, with `flags`.
#' @noRd
new_design <- function(search, found, arms, information, initial) {
  space <- search$space
  data <- plan_rows(space, found$plan)
  added <- setdiff(names(data), c(".arm", ".row", unlist(lapply(arms, names))))
  chosen <- Map(arms, split(data, data$.arm), f = function(arm, rows) {
    `rownames<-`(rows[c(names(arm), added)], NULL)
  })
  flat <- Filter(function(coordinate) is.null(space$labels[[coordinate$column]]), found$flat)
  end <- function(side) vapply(flat, function(coordinate) coordinate$ends[[side]], 0)
  values <- vapply(flat, value_of, 0, plan = found$plan)
  as_expected <- function(x) structure(x[names(x) != "flags"], class = "latentfim_expected")
  structure(
    list(
      format_version = format_version,
      design = chosen,
      n_subjects = found$plan$sizes,
      information = as_expected(information),
      initial = as_expected(initial),
      converged = found$converged,
      flat = coordinate_table(space, flat, list(value = values, lower = end(1), upper = end(2))),
      search = c(search, found[c("plan", "tried", "tolerance")])
    ),
    class = "latentfim_design"
  )
}

#' A result's efficiency against the start, from random numbers that the search did not use
#' @param result A `latentfim_design`.
#' @param sizes Numbers: the start's.
#' @inheritParams new_judge
#' @return List: the efficiency and its Monte Carlo error.
#' @noRd
gain_over_start <- function(result, sizes, seed, control) {
  search <- result$search
  both <- result[c("initial", "information")]
  is_singular <- lengths(lapply(both, unidentified_terms)) > 0
  if (any(is_singular)) {
    return(list(unname((!is_singular[[2]]) / (!is_singular[[1]])), NA_real_))
  }
  if (length(search$draws) == 1) {
    judged <- lapply(both, expected_criterion, search$criteria[[1]])
    gain <- judged[[2]]$value - judged[[1]]$value
    error <- sqrt(judged[[1]]$error^2 + judged[[2]]$error^2)
  } else {
    judge <- calibrate_judge(new_judge(search, "exact", seed, control), search$plan)
    plans <- list(list(x = search$space$x, sizes = sizes), search$plan)
    over <- gains_over(judge_plans(judge, plans, max(1, shared_level(judge, 4))), 1)
    gain <- over$gain[[2]]
    error <- over$error[[2]]
  }
  list(exp(gain), exp(gain) * error)
}

#' The warnings about a chosen design
#' @inheritParams gain_over_start
#' @inheritParams new_design
#' @inheritParams expected_findings
#' @noRd
design_findings <- function(result, found, flags, precision) {
  findings <- expected_findings(result$information, flags, precision)
  if (!length(unidentified_terms(result$information))) {
    findings <- Filter(\(found) !inherits(found, "latentfim_warning_unidentified"), findings)
  }
  unfinished <- if (!found$converged) {
    new_condition(
      "warning",
      if (found$out_of_time) "time_limit" else "not_converged",
      "The search for a design ",
      if (found$out_of_time) "ran out of time" else "was still finding gains when it ended",
      ". To go on, give the result's `design` and `n_subjects` as the start."
    )
  }
  c(list(unfinished), findings)
}

#' The arguments of `fim_study()` that simulate a chosen design
#' @param found A `latentfim_design`.
#' @noRd
design_as_study <- function(found) {
  search <- found$search
  list(
    model = search$model,
    data = study_rows(found$design, found$n_subjects, search$covariates),
    group = ".arm",
    theta = found$information$theta,
    censoring = search$censoring
  )
}
