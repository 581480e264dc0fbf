#' Summarise a fit
#'
#' Shows the estimates with their score and observed standard errors side by side, how they were
#' computed, and every warning that applies to them.
#'
#' @param object A fit.
#' @param x A fit, its summary, or a model.
#' @param digits Number: significant digits.
#' @param ... Not used.
#' @return `summary()` gives a list of class `latentfim_summary`. Its `coefficients` is a data frame
#'   with `term`, `estimate`, `se.score`, `rse.score`, `se.observed` and `rse.observed`. `shrinkage`
#'   is, for each random effect, 1 less the standard deviation of the subjects' conditional means
#'   over that of the effect. `entropy` says how well classes are told apart: 1 less the mean
#'   entropy of the class probabilities over its largest possible value, so 1 if every class is
#'   certain. `notes` are the warnings' texts.
#'
#'   `condition_number` is, for each information matrix, the ratio of the largest to the smallest
#'   eigenvalue of the estimates' correlations, without those on a boundary. A mixed model also has:
#'   * `cv`: coefficients of variation in percent, named by their variances. For a random effect it
#'     is the standard deviation over the mean of the parameter on its natural scale:
#'     \eqn{\sqrt{e^{\omega^2} - 1}} under a log transform, and otherwise taken at zero covariates.
#'     Proportional and exponential errors have one too.
#'   * `correlations`: a data frame of the random effects' correlations, with their covariance's
#'     `term`, `estimate`, and by the delta method `se.score` and `se.observed`.
#'   * `objective`: the objective function value as NONMEM counts it. That is minus twice the
#'     log-likelihood, less \eqn{\log 2\pi} for each normal observation that is not censored. Under
#'     exponential error it is that of the logarithms of the data. Here the likelihood is exact, so
#'     the value differs from that of an approximation such as FOCE.
#'   * `back_transformed`, for a model from [as_mixed_model()]: the population values with their
#'     `label`, taken through the `exp()`, `expit()` or `probitInv()` in which they stand, with 95%
#'     intervals from the observed information.
#' @examples
#' summary(fit_mixture(mixture_model("gaussian", 2), faithful$waiting))
#' @export
summary.latentfim_fit <- function(object, ...) {
  warn_of_dots(...)
  check_format(object)
  score <- error_table(object, "score")
  observed <- error_table(object, "observed")
  is_mixed <- inherits(object, "latentfim_mixed_fit")
  findings <- Filter(
    Negate(is.null),
    c(fit_findings(object), singularity_findings(object, "score"), list(advice_finding(object)))
  )
  structure(
    list(
      heading = fit_heading(object),
      coefficients = list2DF(list(
        term = score$term,
        estimate = score$estimate,
        se.score = score$std.error,
        rse.score = score$rse,
        se.observed = observed$std.error,
        rse.observed = observed$rse
      )),
      log_likelihood = if (!is.na(object$log_likelihood)) logLik(object),
      shrinkage = if (length(c(object$effects, object[["nested_effects"]]))) shrinkage(object),
      entropy = fit_entropy(object),
      method = describe_method(object),
      notes = unique(vapply(findings, conditionMessage, character(1))),
      condition_number = vapply(c(score = "score", observed = "observed"), conditioning, 0, object),
      cv = if (is_mixed) coefficients_of_variation(object),
      correlations = if (is_mixed) effect_correlations(object),
      objective = if (is_mixed) objective_function(object),
      back_transformed = back_transformed(object)
    ),
    class = "latentfim_summary"
  )
}

#' The shrinkage of each random effect's conditional means
#' @param fit A `latentfim_mixed_fit`.
#' @noRd
shrinkage <- function(fit) {
  spread <- sqrt(diag(joint_covariance(fit$model, colMeans(subject_values(fit)))))
  levels <- c(list(fit$effects), lapply(fit[["nested_effects"]], `[[`, "effects"))
  squares <- unlist(lapply(levels, function(effects) colMeans(effects^2)), use.names = FALSE)
  1 - sqrt(squares) / replace(spread, spread == 0, NA)
}

#' @rdname summary.latentfim_fit
#' @export
print.latentfim_summary <- function(x, digits = 4, ...) {
  warn_of_dots(...)
  table <- x$coefficients
  percent <- function(rse) ifelse(is.finite(rse), formatC(rse, format = "f", digits = 1), "NA")
  writeLines(c(x$heading, ""))
  print_columns(
    table$term,
    list(
      Estimate = significant(table$estimate, digits),
      `SE (score)` = significant(table$se.score, digits),
      `RSE%` = percent(table$rse.score),
      `SE (observed)` = significant(table$se.observed, digits),
      `RSE%` = percent(table$rse.observed)
    )
  )
  writeLines(c(
    "",
    describe_back_transformed(x[["back_transformed"]], digits),
    describe_likelihood(x$log_likelihood),
    describe_report(x),
    if (length(x$shrinkage)) {
      wrapped(
        "Shrinkage: ",
        toString(paste0(names(x$shrinkage), " ", round(100 * x$shrinkage), "%"))
      )
    },
    describe_entropy(x[["entropy"]]),
    unlist(lapply(x$method, wrapped)),
    unlist(lapply(x$notes, function(note) c("", wrapped("Note: ", note))))
  ))
  invisible(x)
}

#' @rdname summary.latentfim_fit
#' @export
print.latentfim_fit <- function(x, digits = 4, ...) {
  warn_of_dots(...)
  writeLines(c(fit_heading(check_fit(x)), ""))
  print(noquote(significant(x$coefficients, digits)), right = TRUE)
  count <- length(fit_findings(x))
  writeLines(c(
    "",
    if (!is.na(x$log_likelihood)) describe_likelihood(logLik(x)),
    if (count) paste0("This fit gave ", counted(count, "warning"), "; see summary().")
  ))
  invisible(x)
}

#' @rdname summary.latentfim_fit
#' @export
print.latentfim_model <- function(x, ...) {
  warn_of_dots(...)
  writeLines(c(
    describe_model(check_model(x)),
    if (length(x$start)) wrapped("Start: ", assignments(x[["nlmixr2"]]$initial %||% x$start))
  ))
  invisible(x)
}

#' Numbers as text, each with its own number of decimals
#' @param values Numbers.
#' @param digits Number: significant digits.
#' @noRd
significant <- function(values, digits = 4) vapply(values, format, character(1), digits = digits)

#' "a = 1, b = 2"
#' @param values Named numbers.
#' @noRd
assignments <- function(values) toString(paste(names(values), "=", significant(values)))

#' Text broken into lines, the later ones indented
#' @param ... Strings, pasted together.
#' @noRd
wrapped <- function(...) strwrap(paste0(...), width = min(getOption("width"), 100), exdent = 2)

#' Print a table of text
#' @param rows Character: their names.
#' @param columns Named list of character vectors.
#' @noRd
print_columns <- function(rows, columns) {
  print(
    noquote(matrix(unlist(columns), length(rows), dimnames = list(rows, names(columns)))),
    right = TRUE
  )
}

#' The lines that describe a model
#' @param model A `latentfim_model`.
#' @noRd
describe_model <- function(model) {
  fixed <- model$fixed[!names(model$fixed) %in% model[["nlmixr2"]]$etas]
  c(describe_structure(model), if (length(fixed)) wrapped("Fixed: ", assignments(fixed)))
}

#' The lines that are particular to a kind of model
#' @inheritParams describe_model
#' @noRd
describe_structure <- function(model) UseMethod("describe_structure")

#' @export
describe_structure.latentfim_mixed_model <- function(model) {
  listed <- function(blocks) {
    together <- function(block) if (length(block) > 1) paste0("(", toString(block), ")") else block
    if (length(blocks)) toString(vapply(blocks, together, "")) else "none"
  }
  nested <- vapply(model[["nested"]], listed, "")
  transformed <- model$transform[model$transform != "identity"]
  by_transform <- vapply(split(names(transformed), transformed), toString, "")
  own <- model$covariates[names(model$covariates) != membership_key]
  covariates <- vapply(own, function(formula) deparse1(formula[[2]]), "")
  c(
    "Mixed-effects model",
    if (is_nlmixr2(model)) {
      paste0("  ", describe_code(model))
    } else if (is.null(model$fn)) {
      paste0("  ", deparse(model$formula, width.cutoff = 100))
    } else {
      paste0(
        "  ",
        code_text(model$response$value),
        " from a function of ",
        enumerate(model$predictors)
      )
    },
    wrapped(
      "Random effects: ",
      listed(model$blocks),
      paste0("; by ", names(nested), ": ", nested, collapse = "", recycle0 = TRUE)
    ),
    if (length(transformed) && !is_nlmixr2(model)) {
      wrapped("Transforms: ", paste(names(by_transform), "for", by_transform, collapse = "; "))
    },
    if (length(covariates)) {
      wrapped("Covariates: ", paste(names(covariates), "~", covariates, collapse = "; "))
    },
    describe_classes(model),
    if ("mean" %in% families(model) && !is_nlmixr2(model)) {
      wrapped(
        "Error: ",
        paste0(
          model$error,
          if (length(names(families(model)))) " for ",
          names(model$error),
          collapse = "; "
        )
      )
    },
    if (!is.null(model$censored)) paste("Censoring:", model$censored)
  )
}

#' The lines that describe a fit's model and data
#' @param fit A `latentfim_fit`.
#' @noRd
fit_heading <- function(fit) {
  size <- counted(fit$n_observations, "observation")
  if (!is.null(fit$group)) {
    size <- paste(size, "of", counted(fit$n_subjects, "subject"))
  }
  c(
    describe_model(fit$model),
    if (length(fit$constants)) wrapped("Constants: ", assignments(fit$constants)),
    wrapped("Data: ", size, ". ", describe_left_out(fit$left_out))
  )
}

#' The line with the log-likelihood and the information criteria
#' @param log_likelihood NULL, or a `logLik`.
#' @noRd
describe_likelihood <- function(log_likelihood) {
  if (is.null(log_likelihood)) {
    return("Log-likelihood: not computed without refinement; logLik() integrates it.")
  }
  sprintf(
    "Log-likelihood: %.2f   AIC: %.2f   BIC: %.2f",
    log_likelihood,
    stats::AIC(log_likelihood),
    stats::BIC(log_likelihood)
  )
}

#' Sentences on how a fit and its standard errors were computed
#' @inheritParams fit_heading
#' @noRd
describe_method <- function(fit) {
  diagnosis <- fit$diagnosis
  several_modes <- sum(diagnosis$modes > 1)
  error <- diagnosis$standard_error_error
  c(
    paste0("Estimates: ", describe_estimation(fit), "."),
    describe_rival(fit),
    describe_fewer(fit),
    describe_near_miss(fit),
    if (length(fit$flags$on_corner)) {
      paste0(
        "The maximum is a corner of the likelihood in ",
        ticked(fit$flags$on_corner),
        ". The information is a mean of that on its two sides; a bootstrap is the safer guide."
      )
    },
    if (!is.null(fit$path)) paste0("Model function: ", fit$path, "."),
    paste0(
      "Standard errors: from the outer products of the ",
      "subjects' scores (Delattre and Kuhn) and from ",
      "the observed information, ",
      describe_expectations(fit),
      ".",
      if (!fit$is_refined || any(diagnosis$rules != "exact")) {
        paste0(
          " Their numerical error is at most ",
          format(max(100 * error, 0.001), digits = 1),
          "%."
        )
      },
      if (several_modes) {
        paste0(" Several modes were integrated for ", counted(several_modes, "subject"), ".")
      }
    )
  )
}

#' A phrase on how the estimates were found
#' @inheritParams fit_heading
#' @noRd
describe_estimation <- function(fit) {
  saem <- fit$saem
  if (!is.null(fit$origin)) {
    return(paste("taken from", fit$origin))
  }
  search <- if (is.null(saem)) {
    paste0(
      "accelerated EM from ",
      counted(fit$starts[["tried"]], "start"),
      if (fit$starts[["dropped"]]) paste0(" (", fit$starts[["dropped"]], " dropped)")
    )
  } else {
    paste0(
      if (!is.null(fit$model[["classes"]])) "a search from splits of fewer classes, ",
      "SAEM ",
      if (saem$exponential) "for a curved exponential family" else "with the general algorithm",
      " (",
      saem$burn_in,
      " + ",
      nrow(saem$trace$estimate) - saem$burn_in,
      " iterations, ",
      counted(saem$chains, "chain"),
      ")"
    )
  }
  if (fit$is_refined) {
    paste0(search, ", then ", counted(fit$diagnosis$newton_steps, "Newton step"))
  } else {
    search
  }
}

#' A phrase on how the conditional expectations were computed
#' @inheritParams fit_heading
#' @noRd
describe_expectations <- function(fit) {
  rules <- unique(fit$diagnosis$rules)
  if (!fit$is_refined) {
    "as by-products of the stochastic approximation"
  } else if (all(rules == "exact")) {
    if (length(c(fit$model$blocks, fit$model[["nested"]]))) {
      "in closed form for a linear model"
    } else {
      "by their exact formulas"
    }
  } else {
    paste("by adaptive", enumerate(sort(rules, decreasing = TRUE)))
  }
}
