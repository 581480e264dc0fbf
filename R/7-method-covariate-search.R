# Covariate selection: score tests of candidates, and a stepwise search by likelihood ratios. A
# *candidate* is a pair of a structural parameter and a term of the covariates' formula.

#' Scan and select covariates
#'
#' `scan_covariates()` gives Rao's score test of each covariate on each parameter, so it needs no
#' new fit. The score for the new coefficients is set against their observed information, adjusted
#' for the population values and coefficients already in the model. The statistic is close to the
#' likelihood ratio's, also for a category that only one subject has, and like it assumes that the
#' model is right. Where that information is not positive, the subjects' squared scores replace it.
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
  score_tests(fit, candidates, environment(covariates), saem_control())[names(no_tests)]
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

no_tests <- data.frame(
  parameter = character(),
  covariate = character(),
  df = integer(),
  statistic = numeric(),
  p.value = numeric()
)

#' The argument `fit`, which must be a mixed model's maximum
#' @inheritParams scan_covariates
#' @noRd
check_scanned <- function(fit) {
  fit <- as_latentfim(fit)
  check_class(fit, "latentfim_mixed_fit", "fit", "`fit_mixed()`")
  raise(list(convergence_finding(fit)))
  fit
}

#' The pairs of a `parameter` and a `covariate` that the model does not have yet
#' @inheritParams scan_covariates
#' @noRd
covariate_candidates <- function(fit, covariates, parameters) {
  model <- fit$model
  if (missing(covariates) || !inherits(covariates, "formula") || length(covariates) != 2) {
    abort("argument", "`covariates` must be a one-sided formula, as in `~ wt + sex`.")
  }
  if ("." %in% all.vars(covariates)) {
    abort("argument", "Name the candidates in `covariates`: a `.` would take in every column.")
  }
  effects <- table_rows(model$effects, order(match(model$effects$name, input_names(model))))
  random <- ifelse(is.na(effects$parameter), effects$name, effects$parameter)
  parameters <- unique(parameters %||% if (length(random)) random else names(model$start))
  check_known(parameters, input_names(model), "parameters")
  labels <- function(formula) if (length(formula)) attr(stats::terms(formula), "term.labels")
  new <- lapply(parameters, function(name) {
    setdiff(labels(covariates), labels(model$covariates[[name]]))
  })
  data.frame(parameter = rep(parameters, lengths(new)), covariate = as.character(unlist(new)))
}

#' A string for each candidate
#' @param candidates Data frame from `covariate_candidates()`.
#' @noRd
candidate_keys <- function(candidates) paste(candidates$parameter, candidates$covariate)

#' Candidates as the argument `add_covariates` of `update()`
#' @inheritParams candidate_keys
#' @param env Environment.
#' @noRd
as_additions <- function(candidates, env) {
  lapply(split(candidates$covariate, candidates$parameter), stats::reformulate, env = env)
}

#' The names of each candidate's coefficients
#' @inheritParams candidate_keys
#' @param codings Named list: the covariate codings of a model that includes the candidates.
#' @noRd
candidate_terms <- function(candidates, codings) {
  factors <- function(labels) lapply(strsplit(labels, ":", fixed = TRUE), sort)
  Map(candidates$parameter, candidates$covariate, f = function(parameter, covariate) {
    coding <- codings[[parameter]]
    columns <- coding$columns[factors(coding$sources) %in% factors(covariate)]
    paste0(parameter, ".", columns, recycle0 = TRUE)
  })
}

#' A table of chi-squared tests, the strongest first
#' @inheritParams candidate_keys
#' @param terms List from `candidate_terms()`.
#' @param statistics Function of one candidate's terms that gives named numbers: its `statistic`,
#'   and any further columns.
#' @noRd
candidate_tests <- function(candidates, terms, statistics) {
  if (!nrow(candidates)) {
    return(no_tests)
  }
  found <- do.call(rbind, lapply(unname(terms), statistics))
  table <- data.frame(candidates, df = unname(lengths(terms)), found)
  logs <- stats::pchisq(table$statistic, table$df, lower.tail = FALSE, log.p = TRUE)
  `rownames<-`(cbind(table, p.value = exp(logs))[order(logs), ], NULL)
}

#' The quadratic form v' M^-1 v; NA unless M is clearly positive definite
#' @param vector Numbers.
#' @param matrix Symmetric matrix.
#' @param sizes Numbers: the scale of each diagonal entry, for judging singularity.
#' @noRd
inverse_form <- function(vector, matrix, sizes = diag(matrix)) {
  scaled <- matrix / tcrossprod(sqrt(abs(sizes)))
  if (!length(vector) || !all(is.finite(scaled)) || min(eigen(scaled, TRUE, TRUE)$values) < 1e-12) {
    return(NA_real_)
  }
  sum(vector / sqrt(sizes) * solve(scaled, vector / sqrt(sizes)))
}

#' Score tests of candidates
#'
#' With the new coefficients b at zero, the present parameters a at their estimates, and H the
#' observed information, subject i has the efficient score r_i = s_ib - H_ba H_aa^-1 s_ia. A
#' statistic is (sum r_i)' V^-1 (sum r_i), and there are three choices of V:
#' * H_bb - H_ba H_aa^-1 H_ab, where a leaves out the variances. Their expected cross-information
#'   with b is about zero, whereas the observed grows with the effect. This gives `statistic`.
#' * The same with all of a, which gives Newton's forecast of the likelihood ratio.
#' * The sum of r_i r_i' (Boos 1992). That statistic is at most the number of subjects whom the
#'   covariate sets apart, so it has no power for a rare category.
#' @inheritParams scan_covariates
#' @inheritParams as_additions
#' @return Data frame of tests, with the `largest` of the three statistics: infinite if the
#'   likelihood does not curve downwards, and NA for a redundant candidate.
#' @noRd
score_tests <- function(fit, candidates, env, control) {
  if (!nrow(candidates)) {
    return(no_tests)
  }
  model <- rebuild_model(fit$model, list(add_covariates = as_additions(candidates, env)))
  problem <- quietly(bind_data(model, fit$data, fit$group, theta = fit$theta))
  terms <- problem$parameters$term
  if (!all(names(fit$theta) %in% terms)) {
    abort("covariate", "These candidates would change the coding of the model's covariates.")
  }
  theta <- replace(stats::setNames(numeric(length(terms)), terms), names(fit$theta), fit$theta)
  found <- subject_terms(problem, theta, control)
  information <- transformed_information(found, problem$parameters, theta)
  present <- setdiff(names(coef(fit)), fit$flags$boundary)
  means <- intersect(present, names(coef(fit))[is_mean_parameter(fit)])
  adjusted <- function(new, others) {
    sizes <- pmax(sqrt(abs(diag(information)[others])), .Machine$double.xmin^0.25)
    decomposition <- qr(information[others, others] / outer(sizes, sizes), tol = 1e-12)
    weights <- qr.coef(decomposition, information[others, new, drop = FALSE] / sizes) / sizes
    contrast <- rbind(diag(length(new)), -replace(weights, is.na(weights), 0))
    scores <- found$scores[, c(new, others), drop = FALSE] %*% contrast
    observed <- crossprod(contrast, information[c(new, others), c(new, others)] %*% contrast)
    c(
      observed = inverse_form(colSums(scores), observed, abs(diag(information)[new])),
      products = inverse_form(colSums(scores), crossprod(scores), colSums(found$scores^2)[new])
    )
  }
  designs <- covariate_matrices(problem)
  statistics <- function(new) {
    if (is_redundant(designs, new, names(coef(fit)))) {
      return(c(statistic = NA, largest = NA))
    }
    all <- c(adjusted(new, means), adjusted(new, present))
    largest <- if (anyNA(all[names(all) == "observed"])) Inf else max(all, na.rm = TRUE)
    c(statistic = unname(all[!is.na(all)][1]), largest = if (!all(is.na(all))) largest else NA)
  }
  candidate_tests(candidates, candidate_terms(candidates, problem$covariates$codings), statistics)
}

#' The observed information, less the term that a transformed parameter owes to its score
#'
#' Coefficients add on the transformed scale. That term is small at a maximum, but so is the
#' information that a covariate far from zero does not share with its population value.
#' @param found List from `subject_terms()`.
#' @inheritParams complete_theta
#' @noRd
transformed_information <- function(found, parameters, theta) {
  curvature <- function(scale, x) {
    bend <- switch(scale, identity = 0, log = -1, logit = 2 * x - 1, probit = stats::qnorm(x))
    bend * scale_functions(scale)$slope(x)
  }
  curvatures <- mapply(curvature, parameters$scale, theta)[parameters$free]
  found$observed + diag(colSums(found$scores) * curvatures, length(curvatures))
}

#' Whether some coefficients' columns follow from those of the free parameters
#' @param designs List from `covariate_matrices()`.
#' @param new,free Character: the names of those coefficients and parameters.
#' @noRd
is_redundant <- function(designs, new, free) {
  is_deficient <- function(design, parameter) {
    terms <- paste0(parameter, ".", colnames(design))
    design <- design[, terms %in% c(new, free), drop = FALSE]
    design <- scale(design, center = parameter %in% free, scale = FALSE)
    any(new %in% terms) && qr(design, tol = 1e-9)$rank < ncol(design)
  }
  !length(new) || any(mapply(is_deficient, designs, names(designs)))
}

#' The changes that are worth a fit, the most promising first
#' @inheritParams take_step
#' @param open Data frame: all the candidates.
#' @noRd
promising_changes <- function(search, open, action) {
  fit <- search$fit
  if (action == "drop") {
    wald <- function(terms) {
      c(
        statistic = inverse_form(
          fit$theta[terms],
          fit$covariance$observed[terms, terms, drop = FALSE]
        )
      )
    }
    tests <- candidate_tests(search$chosen, candidate_terms(search$chosen, fit$codings), wald)
    return(tests[rev(which(!(tests$p.value < search$limits[["drop"]] / 100) %in% TRUE)), ])
  }
  remaining <- open[!candidate_keys(open) %in% candidate_keys(search$chosen), ]
  tests <- score_tests(fit, remaining, search$env, remaining_control(search))
  critical <- stats::qchisq(search$limits[["add"]], tests$df, lower.tail = FALSE)
  tests[which(tests$largest > critical / 2), names(no_tests)]
}

#' The settings for a search's next fit; an error that holds the `search` if no time is left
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
  stage <- paste(c(add = "Adding", drop = "Dropping")[[action]], sum(search$steps$taken) + 1)
  log_p <- function(tests) {
    stats::pchisq(tests$statistic, tests$df, lower.tail = FALSE, log.p = TRUE)
  }
  direction <- if (action == "add") 1 else -1
  best <- list(log_p = log(search$limits[[action]]))
  for (k in seq_len(nrow(tests))) {
    search$bar$update(stage, (k - 1) / nrow(tests))
    test <- tests[k, ]
    if (length(best$fit) && !isTRUE(abs(log_p(test) / best$forecast - 1) < 0.25)) {
      break
    }
    kept <- search$chosen[candidate_keys(search$chosen) != candidate_keys(test), ]
    chosen <- if (action == "add") rbind(kept, test[1:2]) else kept
    # A warm start needs a model that is nested in the new one.
    changed <- if (action == "add") {
      fit_with(search, search$fit, test)
    } else {
      fit_with(search, search$base, kept)
    }
    has_failed <- inherits(changed, "error")
    test$statistic <- if (has_failed) {
      NA
    } else {
      2 * direction * c(logLik(changed) - logLik(search$fit))
    }
    test$p.value <- exp(log_p(test))
    search$steps <- rbind(search$steps, data.frame(action, test, taken = FALSE))
    if (isTRUE(direction * log_p(test) < direction * best$log_p)) {
      best <- list(fit = changed, chosen = chosen, row = nrow(search$steps))
      best[c("log_p", "forecast")] <- list(log_p(test), log_p(tests[k, ]))
    } else if (has_failed || !is.null(convergence_finding(changed))) {
      # A fit that fell short of its maximum may have wrongly prevented the change.
      doubt <- fill_in(
        "The test to {action} {ticked(test$covariate)} on {ticked(test$parameter)} is in doubt. ",
        conditionMessage(if (has_failed) changed else convergence_finding(changed))
      )
      search$doubts <- union(search$doubts, doubt)
    }
  }
  search$bar$update(stage, 1)
  search$has_moved <- !is.null(best$fit)
  if (search$has_moved) {
    search[c("fit", "chosen")] <- best[c("fit", "chosen")]
    search$steps$taken[[best$row]] <- TRUE
  }
  search
}

#' A fit with some candidates added, or the error that prevented it
#' @inheritParams take_step
#' @inheritParams score_tests
#' @noRd
fit_with <- function(search, fit, candidates) {
  if (!nrow(candidates)) {
    return(fit)
  }
  changes <- list(
    add_covariates = as_additions(candidates, search$env),
    control = remaining_control(search)
  )
  fit <- tryCatch(quietly(refit(fit, changes)), latentfim_error = identity)
  if (is.finite(search$deadline) && is_out_of_time(fit)) {
    abort("time_limit", "The time is up.", fields = list(search = search))
  }
  replace(fit, "control", list(search$control))
}
