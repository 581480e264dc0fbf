# `scan_covariates()`, and `select_covariates()` with its stepwise search by likelihood ratios.

#' Scan and select covariates
#'
#' `scan_covariates()` gives Rao's score test of each covariate on each parameter, which needs no
#' new fit. The score for the new coefficients is set against their observed information, adjusted
#' for the population values and coefficients already in the model. Like the likelihood ratio, the
#' test assumes that the model is right, and has power for a category that only one subject has. A
#' score test can miss a large effect if the likelihood does not curve downwards in it. Such a
#' candidate is fitted unless its p-value is below 0.01, and gets the likelihood-ratio statistic.
#'
#' `select_covariates()` adds one covariate at a time, and then removes any that have ceased to
#' matter. A likelihood-ratio test decides each change. A candidate is spared its fit only if the
#' likelihood curves downwards in it, and the score statistic is below half of the critical value
#' however its variance is estimated. Covariates that the model had at first are kept. The final
#' standard errors take no account of the selection.
#'
#' @param fit A fit from [fit_mixed()].
#' @param covariates One-sided formula, as in [mixed_model()]. Each of its terms is a candidate, and
#'   a factor is one term.
#' @param parameters Character: the structural parameters to try them on. The default is those with
#'   a random effect or, if there is none, all.
#' @param forward,backward Numbers: a covariate enters if its p-value is below the first, and stays
#'   if it is below the second.
#' @param control `NULL` for the fit's own settings, or settings from [saem_control()]. Their
#'   `progress` bar and `time_limit` are those of the whole search. When the time is up, the search
#'   returns the model that it has reached, with a warning.
#' @return `scan_covariates()` gives a data frame with `parameter`, `covariate`, `df`, `statistic`
#'   and `p.value`, the smallest p-value first. Candidates that are already in the model are left
#'   out, and a candidate that is redundant has `NA`. `select_covariates()` gives a fit. Its element
#'   `steps` lists each likelihood-ratio test in the same columns, with the `action` that was tested
#'   and whether that action was `taken`.
#' @examples
#' model <- mixed_model(weight ~ a * exp(b * Time), start = c(a = 50, b = 0.07), transform = "log")
#' fit <- fit_mixed(model, ChickWeight, group = "Chick")
#' scan_covariates(fit, ~Diet)
#' select_covariates(fit, ~Diet)$steps
#' @export
scan_covariates <- function(fit, covariates, parameters = NULL) {
  fit <- check_scanned(fit)
  candidates <- covariate_candidates(fit, covariates, parameters)
  env <- environment(covariates)
  tests <- covariate_score_tests(fit, candidates, env, saem_control())
  for (k in which(tests$largest == Inf & log_p_values(tests) > log(0.01))) {
    changed <- fit_with(fit, tests[k, ], env, fit$control %||% saem_control())
    tests$statistic[[k]] <- likelihood_ratio(changed, fit)
  }
  in_order_of_strength(tests)
}

#' @rdname scan_covariates
#' @export
select_covariates <- function(
  fit,
  covariates,
  parameters = NULL,
  forward = 0.05,
  backward = 0.01,
  control = NULL
) {
  fit <- check_scanned(fit)
  open <- covariate_candidates(fit, covariates, parameters)
  search <- list(
    fit = fit,
    base = fit,
    chosen = open[0, ],
    steps = data.frame(action = character(), no_tests, taken = logical()),
    env = environment(covariates),
    limits = c(
      add = check_fraction(forward, "forward"),
      drop = check_fraction(backward, "backward")
    ),
    control = check_control(control %||% fit$control %||% saem_control()),
    deadline = proc.time()[["elapsed"]] + (control[["time_limit"]] %||% Inf)
  )
  search$bar <- progress_bar(search$control$progress)
  on.exit(search$bar$close())
  tryCatch(
    for (action in c("add", "drop")) {
      repeat {
        search <- take_step(search, promising_changes(search, open, action), action)
        if (!search$has_moved) break
      }
    },
    latentfim_error_time_limit = function(error) {
      search <<- error$search
      warn(
        "time_limit",
        "The search was cut short by `time_limit`, after {counted(nrow(search$steps), 'test')}. ",
        "Other covariates may matter, and those chosen have not all been tested for removal."
      )
    }
  )
  for (doubt in search$doubts) {
    warn("not_converged", doubt)
  }
  raise(fit_findings(search$fit))
  search$fit$steps <- `rownames<-`(search$steps, NULL)
  search$fit
}

#' The argument `fit`, which must be a mixed model's maximum
#' @inheritParams scan_covariates
#' @noRd
check_scanned <- function(fit) {
  fit <- as_latentfim(fit)
  check_class(fit, "latentfim_mixed_fit", "fit", "`fit_mixed()`")
  if (is_reml(fit)) {
    abort(
      "reml",
      "Fits by REML cannot be compared across covariates. Use `update(fit, method = \"ML\")`."
    )
  }
  raise(list(convergence_finding(fit)))
  fit
}

#' The changes that are worth a fit, the most promising first
#' @inheritParams take_step
#' @param open Data frame: all the candidates.
#' @noRd
promising_changes <- function(search, open, action) {
  fit <- search$fit
  if (action == "drop") {
    wald <- function(terms) {
      covariance <- fit$covariance$observed[terms, terms, drop = FALSE]
      c(statistic = inverse_form(fit$theta[terms], covariance))
    }
    tests <- candidate_tests(search$chosen, candidate_terms(search$chosen, fit$codings), wald)
    tests <- in_order_of_strength(tests)
    return(tests[rev(which(!(tests$p.value < search$limits[["drop"]] / 100) %in% TRUE)), ])
  }
  remaining <- open[!candidate_keys(open) %in% candidate_keys(search$chosen), ]
  tests <- covariate_score_tests(fit, remaining, search$env, remaining_control(search))
  critical <- stats::qchisq(search$limits[["add"]], tests$df, lower.tail = FALSE)
  in_order_of_strength(tests[which(tests$largest > critical / 2), ])
}

#' The settings for a search's next fit; if no time is left, an error that holds the `search`
#' @inheritParams take_step
#' @noRd
remaining_control <- function(search) {
  left <- search$deadline - proc.time()[["elapsed"]]
  if (left <= 0) {
    abort("time_limit", "The time is up.", fields = list(search = search))
  }
  control <- replace(search$control, "progress", FALSE)
  if (is.finite(left)) replace(control, "time_limit", left) else control
}

#' Try changes in turn, and return the search with the best that the likelihood ratio accepts
#'
#' Once a change is accepted, only its close rivals in the order are still tried.
#' @param search List: the present `fit` with the candidates `chosen`, the `steps` and `doubts` so
#'   far, the `base` fit, the formula's `env`, the p-values' `limits` by action, the `control`, the
#'   `deadline` and the progress `bar`.
#' @param tests Data frame: the changes, in order.
#' @param action String: "add" or "drop".
#' @noRd
take_step <- function(search, tests, action) {
  is_added <- action == "add"
  stage <- paste("Step", sum(search$steps$taken) + 1, action)
  direction <- if (is_added) 1 else -1
  forecasts <- log_p_values(tests)
  before <- search
  best <- list(log_p = log(search$limits[[action]]))
  for (k in seq_len(nrow(tests))) {
    search$bar$update(stage, (k - 1) / nrow(tests))
    if (length(best$row) && !isTRUE(abs(forecasts[[k]] / best$forecast - 1) < 0.25)) {
      break
    }
    test <- tests[k, ]
    kept <- before$chosen[candidate_keys(before$chosen) != candidate_keys(test), ]
    from <- if (is_added) before$fit else start_of_removal(before, kept)
    changed <- fit_with(from, if (is_added) test else kept, search$env, remaining_control(search))
    if (is.finite(search$deadline) && is_out_of_time(changed)) {
      abort("time_limit", "The time is up.", fields = list(search = search))
    }
    test$statistic <- direction * likelihood_ratio(changed, before$fit)
    test$p.value <- exp(log_p_values(test))
    search$steps <- rbind(search$steps, data.frame(action, test, taken = FALSE))
    if (isTRUE(direction * log_p_values(test) < direction * best$log_p)) {
      search$steps$taken[c(best$row, nrow(search$steps))] <- c(logical(length(best$row)), TRUE)
      search$fit <- replace(changed, "control", list(search$control))
      search$chosen <- if (is_added) rbind(kept, test[1:2]) else kept
      best <- list(row = nrow(search$steps), log_p = log_p_values(test), forecast = forecasts[[k]])
    } else {
      search$doubts <- union(search$doubts, describe_doubt(changed, test, action))
    }
  }
  search$bar$update(stage, 1)
  replace(search, "has_moved", !is.null(best$row))
}

#' The fit to which a removal adds the `kept` candidates: the base model at the present estimates
#' @inheritParams take_step
#' @param kept Data frame of candidates.
#' @noRd
start_of_removal <- function(search, kept) {
  if (nrow(kept)) replace(search$fit, "model", search$base["model"]) else search$base
}

#' A fit with some candidates added, or the error that prevented it
#' @inheritParams covariate_score_tests
#' @noRd
fit_with <- function(fit, candidates, env, control) {
  if (!nrow(candidates)) {
    return(fit)
  }
  changes <- list(add_covariates = as_additions(candidates, env), control = control)
  tryCatch(quietly(refit(fit, changes)), latentfim_error = identity)
}

#' Twice the gain in log-likelihood of a result of `fit_with()`; NA for an error
#' @param changed,fit The result, and the fit that it is compared with.
#' @noRd
likelihood_ratio <- function(changed, fit) {
  if (inherits(changed, "error")) {
    return(NA_real_)
  }
  2 * c(tested_likelihood(changed) - tested_likelihood(fit))
}

#' A sentence if a change may have been rejected only because its fit fell short; else NULL
#' @inheritParams likelihood_ratio
#' @param test Data frame of one row.
#' @inheritParams take_step
#' @noRd
describe_doubt <- function(changed, test, action) {
  cause <- if (inherits(changed, "error")) changed else convergence_finding(changed)
  if (!is.null(cause)) {
    fill_in(
      "The test to {action} {ticked(test$covariate)} on {ticked(test$parameter)} is in doubt. ",
      conditionMessage(cause)
    )
  }
}
