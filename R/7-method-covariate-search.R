# Covariate selection: score tests of candidates, and a stepwise search by likelihood ratios. A
# *candidate* is a pair of a structural parameter and a term of the covariates' formula.

#' Scan and select covariates
#'
#' `scan_covariates()` gives a score test of each covariate on each parameter, so it needs no new
#' fit. Each subject's score for the new coefficients is first adjusted for the parameters already
#' in the model. The statistic is the squared sum of these scores divided by the sum of their
#' squares, and is referred to a chi-squared distribution. The test assumes only that subjects are
#' independent. The statistic cannot exceed the number of subjects, so there should be several times
#' more subjects than `df`.
#'
#' `select_covariates()` adds one covariate at a time, and then removes any that have ceased to
#' matter. Score tests and Wald tests choose which changes are worth a fit, and a likelihood-ratio
#' test decides each change. Covariates that the model had at first are kept. The final standard
#' errors take no account of the selection.
#'
#' @param fit A fit from [fit_mixed()].
#' @param covariates One-sided formula, as in [mixed_model()]. Each of its terms is a candidate, and
#'   a factor is one term.
#' @param parameters Character: the structural parameters to try them on. The default is those with
#'   a random effect or, if there is none, all.
#' @param forward,backward Numbers: a covariate enters if its p-value is below the first, and stays
#'   if it is below the second.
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
  score_tests(fit, covariate_candidates(fit, covariates, parameters), environment(covariates))
}

#' @rdname scan_covariates
#' @export
select_covariates <- function(fit, covariates, parameters = NULL, forward = 0.05, backward = 0.01) {
  base <- fit <- check_scanned(fit)
  limits <- c(add = check_fraction(forward, "forward"), drop = check_fraction(backward, "backward"))
  open <- covariate_candidates(fit, covariates, parameters)
  env <- environment(covariates)
  search <- list(fit = fit, chosen = open[0, ], steps = NULL, base = base, env = env)
  repeat {
    remaining <- open[!candidate_keys(open) %in% candidate_keys(search$chosen), ]
    tests <- score_tests(search$fit, remaining, env)
    # Score and likelihood-ratio tests differ little, so a larger p-value is not worth a fit.
    search <- take_step(search, tests[which(tests$p.value < 3 * forward), ], "add", limits)
    if (!search$has_moved) break
  }
  repeat {
    tests <- wald_tests(search$fit, search$chosen)
    is_doubtful <- is.na(tests$p.value) | tests$p.value >= backward / 100
    search <- take_step(search, tests[is_doubtful, ], "drop", limits)
    if (!search$has_moved) break
  }
  none <- data.frame(action = character(), no_tests, taken = logical())
  raise(fit_findings(search$fit))
  search$fit$steps <- `rownames<-`(rbind(none, search$steps), NULL)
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
#' @param statistic Function of one candidate's terms.
#' @noRd
candidate_tests <- function(candidates, terms, statistic) {
  table <- data.frame(
    candidates,
    df = unname(lengths(terms)),
    statistic = unname(vapply(terms, statistic, 0))
  )
  logs <- stats::pchisq(table$statistic, table$df, lower.tail = FALSE, log.p = TRUE)
  `rownames<-`(cbind(table, p.value = exp(logs))[order(logs), ], NULL)
}

#' The quadratic form v' M^-1 v; NA if M is nearly singular
#' @param vector Numbers.
#' @param matrix Symmetric matrix.
#' @param sizes Numbers: the scale of each diagonal entry, for judging singularity.
#' @noRd
inverse_form <- function(vector, matrix, sizes = diag(matrix)) {
  scaled <- matrix / sqrt(outer(sizes, sizes))
  if (!length(vector) || !all(is.finite(scaled)) || min(eigen(scaled, TRUE, TRUE)$values) < 1e-12) {
    return(NA_real_)
  }
  sum(vector / sqrt(sizes) * solve(scaled, vector / sqrt(sizes)))
}

#' Robust score tests of candidates (Boos 1992)
#'
#' With the new coefficients b at zero, the present parameters a at their estimates, and H the
#' observed information, subject i has the efficient score r_i = s_ib - H_ba H_aa^-1 s_ia. The
#' statistic is (sum r_i)' (sum r_i r_i')^-1 (sum r_i).
#' @inheritParams scan_covariates
#' @inheritParams as_additions
#' @noRd
score_tests <- function(fit, candidates, env) {
  if (!nrow(candidates)) {
    return(no_tests)
  }
  model <- rebuild_model(fit$model, list(add_covariates = as_additions(candidates, env)))
  problem <- quietly(bind_data(model, fit$data, fit$group, theta = fit$theta))
  if (!all(names(fit$theta) %in% problem$parameters$term)) {
    abort("covariate", "These candidates would change the coding of the model's covariates.")
  }
  terms <- problem$parameters$term
  zeros <- stats::setNames(numeric(length(terms)), terms)
  found <- subject_terms(problem, replace(zeros, names(fit$theta), fit$theta))
  present <- setdiff(names(coef(fit)), fit$flags$boundary)
  information <- found$observed[present, present, drop = FALSE]
  sizes <- sqrt(abs(diag(information)))
  decomposition <- qr(information / outer(sizes, sizes), tol = 1e-12)
  statistic <- function(new) {
    weights <- qr.coef(decomposition, found$observed[present, new, drop = FALSE] / sizes) / sizes
    scores <- found$scores[, new, drop = FALSE]
    rest <- scores - found$scores[, present, drop = FALSE] %*% replace(weights, is.na(weights), 0)
    inverse_form(colSums(rest), crossprod(rest), colSums(scores^2))
  }
  candidate_tests(candidates, candidate_terms(candidates, problem$covariates$codings), statistic)
}

#' Wald's tests of covariates that a fit has, the weakest first
#' @inheritParams score_tests
#' @noRd
wald_tests <- function(fit, candidates) {
  statistic <- function(terms) {
    inverse_form(fit$theta[terms], fit$covariance$observed[terms, terms, drop = FALSE])
  }
  tests <- candidate_tests(candidates, candidate_terms(candidates, fit$codings), statistic)
  tests[rev(seq_len(nrow(tests))), ]
}

#' Try changes in turn, and return the search with the first that the likelihood ratio accepts
#' @param search List: the present `fit` with the candidates `chosen`, the `steps` so far, the
#'   `base` fit and the formula's `env`.
#' @param tests Data frame: the changes, in order.
#' @param action String: "add" or "drop".
#' @param limits Named numbers: the p-value for each action.
#' @noRd
take_step <- function(search, tests, action, limits) {
  for (k in seq_len(nrow(tests))) {
    test <- tests[k, ]
    is_added <- action == "add"
    kept <- search$chosen[candidate_keys(search$chosen) != candidate_keys(test), ]
    chosen <- if (is_added) rbind(kept, test[1:2]) else kept
    # A warm start needs a model that is nested in the new one.
    from <- if (is_added) search$fit else search$base
    additions <- as_additions(if (is_added) test else kept, search$env)
    changed <- if (length(additions)) {
      suppressWarnings(quietly(refit(from, list(add_covariates = additions))))
    } else {
      from
    }
    test$statistic <- 2 * c(logLik(changed) - logLik(search$fit)) * if (is_added) 1 else -1
    test$p.value <- stats::pchisq(test$statistic, test$df, lower.tail = FALSE)
    taken <- (test$p.value < limits[[action]]) == is_added
    search$steps <- rbind(search$steps, data.frame(action, test, taken))
    if (taken) {
      return(replace(search, c("fit", "chosen", "has_moved"), list(changed, chosen, TRUE)))
    }
  }
  replace(search, "has_moved", FALSE)
}
