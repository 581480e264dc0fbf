# Each `*_finding()` takes `fit`, a `latentfim_fit`, and gives a warning or NULL.

#' Everything that is wrong with a fit, whichever standard errors are used
#' @param fit A `latentfim_fit`.
#' @return List of warnings.
#' @noRd
fit_findings <- function(fit) {
  checks <- list(
    convergence_finding,
    mixing_finding,
    accuracy_finding,
    smoothness_finding,
    boundary_finding,
    unbounded_finding,
    identifiability_finding,
    concavity_finding
  )
  Filter(Negate(is.null), lapply(checks, function(check) check(fit)))
}

#' Whether the estimates are a maximum
#' @inheritParams fit_findings
#' @noRd
convergence_finding <- function(fit) {
  if (fit$diagnosis$converged || length(fit$flags$unbounded)) {
    return(NULL)
  }
  distance <- paste("about", signif(fit$diagnosis$distance, 2), "standard errors from")
  if (!is.null(fit$origin)) {
    return(finding(
      "not_at_maximum",
      "These estimates (",
      fit$origin,
      ") are ",
      distance,
      " the maximum of the exact likelihood. The information is that at the estimates; ",
      "`update()` finds the maximum."
    ))
  }
  perfect <- perfect_rows(fit)
  finding(
    "not_converged",
    "The fit has not converged: it is ",
    distance,
    " a maximum. ",
    if (!is.null(perfect$zeros)) {
      paste0(
        "There may be none: response and prediction are both zero in ",
        perfect$zeros,
        ", which drives `sigma2` to zero. Leave these rows out, or mark them as `censored`."
      )
    } else if (!fit$is_refined) {
      "Use more `iterations`, or `refine = TRUE`."
    } else if (perfect$is_certain) {
      "There may be none: some responses fit perfectly (separation, or data without noise)."
    } else {
      "Try other starting values or a simpler model."
    }
  )
}

#' Whether the chains mixed, where the results rest on them
#' @inheritParams fit_findings
#' @noRd
mixing_finding <- function(fit) {
  is_slow <- !fit$is_refined & length(fit$model$blocks) > 0 & fit$saem$effective_draws < 20
  if (any(is_slow)) {
    finding(
      "poor_mixing",
      "The chains mixed poorly for ",
      counted(sum(is_slow), "subject"),
      " (",
      enumerate(fit$ids[is_slow], most = 5),
      "). Use more `iterations` or `chains`, or `refine = TRUE`."
    )
  }
}

#' Whether the numerical error is small
#' @inheritParams fit_findings
#' @noRd
accuracy_finding <- function(fit) {
  diagnosis <- fit$diagnosis
  if (diagnosis$excess_error <= 2 || length(fit$flags$unbounded)) {
    return(NULL)
  }
  worst <- names(fit$coefficients)[which.max(pmax(
    fit$relative_error$score,
    fit$relative_error$observed,
    na.rm = TRUE
  ))]
  finding(
    "inaccurate",
    "The numerical error is not small: up to ",
    signif(100 * diagnosis$standard_error_error, 2),
    "% of a standard error (that of ",
    ticked(worst),
    ")",
    if (fit$is_refined) {
      paste0(
        " and ",
        signif(diagnosis$log_likelihood_error, 2),
        " in the log-likelihood, at the highest effort. ",
        "Fewer random effects would help."
      )
    } else {
      ". Use more `iterations`, or `refine = TRUE`."
    },
    terms = worst
  )
}

#' A finding about the parameters with a flag, if there are any
#' @inheritParams fit_findings
#' @param flag String: an element of the fit's `flags`.
#' @param before,after Strings: the message on each side of the parameters' names.
#' @param cause String.
#' @noRd
flag_finding <- function(fit, flag, before, after, cause = flag) {
  terms <- fit$flags[[flag]]
  if (length(terms)) finding(cause, before, ticked(terms, most = 12), after, terms = terms)
}

#' Whether the derivatives can be trusted
#' @inheritParams fit_findings
#' @noRd
smoothness_finding <- function(fit) {
  flag_finding(
    fit,
    "not_smooth",
    "The results may be wrong: derivatives miss a jump or corner that moves with ",
    ". Smooth it, give the parameter a random effect, or fix it."
  )
}

#' Whether a parameter is on the edge of its range
#' @inheritParams fit_findings
#' @noRd
boundary_finding <- function(fit) {
  terms <- fit$flags$boundary
  if (!length(terms)) {
    return(NULL)
  }
  is_zero <- fit$theta[terms] == 0
  states <- paste0(
    "`",
    terms,
    "` ",
    ifelse(is_zero, "is zero", "makes random effects perfectly correlated")
  )
  finding(
    "boundary",
    "On the boundary of the parameter space: ",
    enumerate(states),
    ". ",
    "There is no standard error for that; the others are valid with it held there. ",
    "Consider a simpler model.",
    terms = terms
  )
}

#' Whether a parameter runs off to infinity
#' @inheritParams fit_findings
#' @noRd
unbounded_finding <- function(fit) {
  separation_finding(fit, "unbounded") %||%
    flag_finding(
      fit,
      "unbounded",
      "The likelihood has no finite maximum in ",
      ". The estimate is only where the search stopped. Fix it or simplify the model."
    )
}

#' Whether a model's response is a count
#' @param model A `latentfim_model`.
#' @noRd
is_discrete <- function(model) {
  isTRUE(model$distribution$family %in% vocabulary()$families[vocabulary()$supports == "Count"])
}

#' What a fit predicts perfectly
#' @inheritParams fit_findings
#' @return List: the flag `is_certain`, and `zeros` from `exact_zeros()`.
#' @noRd
perfect_rows <- function(fit) fit[["perfect_rows"]] %||% find_perfect_rows(fit)

#' A fit that holds its `perfect_rows`, if a finding will ask for them
#' @inheritParams find_perfect_rows
#' @noRd
with_perfect_rows <- function(fit, problem = problem_of(fit)) {
  is_flagged <- length(unlist(fit$flags[c("unbounded", "unidentified")])) > 0
  is_stalled <- !fit$diagnosis$converged && !length(fit$flags$unbounded) && is.null(fit$origin)
  if (is_stalled || (is_flagged && is_discrete(fit$model))) {
    fit$perfect_rows <- find_perfect_rows(fit, problem)
  }
  fit
}

#' Compute `perfect_rows()`
#' @inheritParams fit_findings
#' @param problem List from `bind_data()`: the fit's own.
#' @noRd
find_perfect_rows <- function(fit, problem = problem_of(fit)) {
  if (is.null(fit$effects)) {
    return(list(is_certain = FALSE))
  }
  rows <- solve_problem(problem, "mixed_predict", fit$theta, effects = fit$effects)
  list(
    is_certain = has_certain_responses(fit$model, rows),
    zeros = exact_zeros(fit, problem, rows$mean)
  )
}

#' Whether some counts are fitted with certainty, or all measurements without error
#' @inheritParams is_discrete
#' @param rows List: the core's predictions.
#' @noRd
has_certain_responses <- function(model, rows) {
  if (is_discrete(model)) {
    any(rows$log_density > -1e-4, na.rm = TRUE)
  } else {
    isTRUE(max(0, rows$variance, na.rm = TRUE) < 1e-14 * max(0, rows$mean^2, na.rm = TRUE))
  }
}

#' The rows that make a combined-error likelihood unbounded, such as zeros before the first dose
#' @inheritParams find_perfect_rows
#' @param mean Numbers: each record's prediction.
#' @return String, or NULL if there are none.
#' @noRd
exact_zeros <- function(fit, problem, mean) {
  if (!identical(fit$model$error, "combined") || !"sigma2" %in% names(fit$coefficients)) {
    return(NULL)
  }
  records <- problem$records
  zeros <- which(records$observed & records$censoring == 0 & mean == 0)
  if (length(zeros) && all(records$response[zeros] == 0)) {
    at_rows(problem$sheet, sort(problem$rows[zeros]))
  }
}

#' Whether separated data are why some parameters have a flag
#' @inheritParams flag_finding
#' @noRd
separation_finding <- function(fit, flag) {
  if (length(fit$flags[[flag]]) && is_discrete(fit$model) && perfect_rows(fit)$is_certain) {
    flag_finding(
      fit,
      flag,
      "Separation: some responses are predicted perfectly, so there is no finite estimate of ",
      " and no standard error. Drop or merge the covariate levels concerned.",
      cause = "separation"
    )
  }
}

#' Whether the likelihood is flat in some direction
#' @inheritParams fit_findings
#' @noRd
identifiability_finding <- function(fit) {
  separation_finding(fit, "unidentified") %||%
    flag_finding(
      fit,
      "unidentified",
      "Not identifiable from these data: ",
      paste0(
        if (fit$flags$is_noise_limited) " (as far as the numerical error lets one tell)",
        ". Their standard errors are NA; the others are valid. ",
        simplifying_advice(fit$model)
      )
    )
}

#' A sentence on how to make a model identifiable
#' @param model A `latentfim_model`.
#' @noRd
simplifying_advice <- function(model) UseMethod("simplifying_advice")

#' @export
simplifying_advice.latentfim_mixed_model <- function(model) "Fix one of them or rewrite the model."

#' @export
simplifying_advice.latentfim_mixture_model <- function(model) "Try fewer components."

#' Whether the observed information is positive definite
#' @inheritParams fit_findings
#' @noRd
concavity_finding <- function(fit) {
  flag_finding(
    fit,
    "not_concave",
    "The observed information is not positive definite: the likelihood curves upwards in ",
    paste(
      ". The observed standard errors are NA.",
      if (fit$is_refined) {
        "Fit again from other starting values."
      } else {
        "Use more `iterations`, or `refine = TRUE`."
      }
    ),
    cause = "not_positive_definite"
  )
}

#' The warnings that go with one type of standard error
#' @inheritParams fit_findings
#' @param type String.
#' @return List of warnings and NULLs.
#' @noRd
covariance_findings <- function(fit, type) {
  c(singularity_findings(fit, type), list(disagreement_finding(fit, type)))
}

#' Why some standard errors of a type are NA
#' @inheritParams covariance_findings
#' @noRd
singularity_findings <- function(fit, type) {
  unknown <- names(fit$coefficients)[is.na(diag(fit$covariance[[type]]))]
  if (!length(unknown)) {
    return(list())
  }
  general <- list(boundary_finding(fit), unbounded_finding(fit), identifiability_finding(fit))
  if (type %in% c("observed", "sandwich")) {
    return(c(general, list(concavity_finding(fit))))
  }
  unexplained <- setdiff(unknown, unlist(fit$flags[c("boundary", "unbounded", "unidentified")]))
  c(general, list(if (length(unexplained)) score_rank_finding(fit, unexplained)))
}

#' The finding for a singular score matrix
#' @inheritParams fit_findings
#' @param terms Character: the parameters left without a standard error.
#' @noRd
score_rank_finding <- function(fit, terms) {
  count <- length(fit$coefficients)
  is_few <- fit$n_subjects <= count
  finding(
    if (is_few) "few_subjects" else "singular",
    "The score information is singular",
    if (is_few) {
      paste0(
        ": it needs more subjects than parameters, and there are ",
        fit$n_subjects,
        " for ",
        count,
        ". "
      )
    } else {
      paste0(
        ": the subjects' scores do not vary in every direction",
        if (!fit$is_refined) " by more than their Monte Carlo error",
        ". "
      )
    },
    "It gives no standard error for ",
    ticked(terms),
    ". Use `type = \"observed\"`.",
    terms = terms
  )
}

#' Whether score and observed standard errors disagree, unless `type` is already the one advised
#' @inheritParams covariance_findings
#' @noRd
disagreement_finding <- function(fit, type = "score") {
  ratio <- sqrt(diag(fit$covariance$score) / diag(fit$covariance$observed))
  factor <- pmax(ratio, 1 / ratio)
  terms <- names(which(factor > 1.5))
  is_few <- fit$n_subjects < 10 * length(ratio)
  if (!length(terms) || type == "sandwich" || (is_few && type == "observed")) {
    return(NULL)
  }
  finding(
    "disagreement",
    "The score and observed standard errors differ by up to ",
    signif(max(factor, na.rm = TRUE), 2),
    " times (",
    ticked(terms),
    "). ",
    if (is_few) {
      paste0(
        "With few subjects (",
        fit$n_subjects,
        " for ",
        length(ratio),
        " parameters) the score ones ",
        "are unreliable: use `type = \"observed\"`."
      )
    } else {
      "With many subjects that suggests a misspecified model: use `type = \"sandwich\"`."
    },
    terms = terms
  )
}
