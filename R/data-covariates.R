# Covariates. A parameter's `coding` is what is needed to expand its formula in the same way on
# other data: `terms`, `levels`, `contrasts` and the model matrix's `columns`.

#' Expand every covariate formula
#' @param model A `latentfim_mixed_model`.
#' @param sheet List from `new_sheet()`.
#' @param rows Integer: the rows to use.
#' @param codings NULL, or a named list of codings to follow.
#' @param wanted Character: names of parameters that have a value. Levels that they name are kept.
#' @return List: `codings`, and `values`, a named list of matrices with a row per subject.
#' @noRd
expand_covariates <- function(model, sheet, rows, codings, wanted) {
  expanded <- lapply(stats::setNames(nm = names(model$covariates)), function(parameter) {
    formula <- codings[[parameter]]$terms %||% model$covariates[[parameter]]
    environment(formula) <- list2env(model$captured[[parameter]], parent = baseenv())
    columns <- covariate_columns(formula, parameter, sheet, rows, codings[[parameter]])
    expand <- function(drop) expand_formula(formula, parameter, columns, codings[[parameter]], drop)
    prefix <- paste0(parameter, ".")
    has_unused <- any(vapply(
      columns,
      function(x) is.factor(x) && !all(tabulate(x, nlevels(x))),
      NA
    ))
    if (has_unused && any(startsWith(wanted, prefix))) {
      whole <- expand(drop = FALSE)
      if (all(paste0(prefix, whole$coding$columns) %in% wanted)) {
        return(whole)
      }
    }
    expand(drop = TRUE)
  })
  list(
    codings = lapply(expanded, `[[`, "coding"),
    values = lapply(expanded, function(one) subject_values(one$matrix, sheet, rows))
  )
}

#' The columns that a covariate formula reads, on the rows used
#' @param formula Formula, with its captured constants as its environment.
#' @param parameter String.
#' @inheritParams expand_covariates
#' @param coding NULL or a coding.
#' @return Data frame.
#' @noRd
covariate_columns <- function(formula, parameter, sheet, rows, coding) {
  is_used <- seq_along(sheet$subject) %in% rows
  constants <- setdiff(c(ls(environment(formula)), "pi"), names(sheet$data))
  # A term that is a bare name must be a column, whatever the workspace holds.
  bare <- tryCatch(
    Filter(is.symbol, as.list(attr(stats::terms(formula), "variables"))[-1]),
    error = function(e) NULL
  )
  names <- union(setdiff(all.vars(formula), constants), as.character(bare))
  columns <- lapply(stats::setNames(nm = names), function(name) {
    values <- required_column(sheet$data, name, paste("a covariate of", ticked(parameter)))
    if (is.character(values) && !name %in% names(coding$levels)) {
      parsed <- parse_numbers(values)
      numerals <- unique(stats::na.omit(parsed$numbers[rows]))
      texts <- unique(values[parsed$is_text & is_used])
      values[is.na(parsed$numbers) & !parsed$is_text] <- NA
      if (!length(texts) || length(numerals) > 2 * length(texts)) {
        values <- as_numbers(values, name, sheet, is_used)
      }
    }
    if (!is.factor(values) && !is.character(values) && !is.logical(values)) {
      values <- as_numbers(values, name, sheet, is_used)
    }
    refuse_rows(
      sheet,
      is.na(values) & is_used,
      "missing_value",
      paste("The covariate", ticked(name), "is missing")
    )
    values[rows]
  })
  list2DF(columns, length(rows))
}

#' One formula's model matrix, less the intercept, and its coding
#' @inheritParams covariate_columns
#' @param columns Data frame.
#' @param drop Flag: leave out levels that do not occur.
#' @noRd
expand_formula <- function(formula, parameter, columns, coding, drop) {
  fail <- function(...) {
    abort("covariate", "The covariates of ", ticked(parameter), " cannot be used: ", ...)
  }
  attempt <- function(value) {
    tryCatch(suppressWarnings(value), error = function(e) fail(conditionMessage(e)))
  }
  frame <- attempt(stats::model.frame(
    formula,
    columns,
    na.action = stats::na.pass,
    drop.unused.levels = drop,
    xlev = coding$levels
  ))
  terms <- attr(frame, "terms")
  levels <- stats::.getXlevels(terms, frame)
  single <- names(levels)[lengths(levels) < 2]
  if (length(single)) {
    fail(
      ticked(single),
      " has only one value. Drop it, or make it a factor that has the other levels too."
    )
  }
  # The population value is the intercept, whether or not the formula leaves one out.
  attr(terms, "intercept") <- 1L
  matrix <- attempt(stats::model.matrix(terms, frame, contrasts.arg = coding$contrasts))
  contrasts <- attr(matrix, "contrasts")
  matrix <- attempt(with_offset_column(matrix, frame))
  names <- colnames(matrix)[-1]
  if (!is.null(coding) && !identical(names, coding$columns)) {
    fail("their columns are not of the types that were fitted.")
  }
  check_limit(length(names), "parameters", "parameters in a model")
  list(
    matrix = matrix[, -1, drop = FALSE],
    coding = list(
      terms = without_environment(terms),
      levels = levels,
      contrasts = contrasts,
      columns = names
    )
  )
}

#' A model matrix with one row per subject, once it is known to be finite and constant in each
#' @param matrix Numeric matrix with a row for each of `rows`.
#' @inheritParams expand_covariates
#' @noRd
subject_values <- function(matrix, sheet, rows) {
  subject <- sheet$subject[rows]
  rownames(matrix) <- NULL
  among_all <- function(flags) replace(logical(length(sheet$subject)), rows, flags)
  for (name in colnames(matrix)) {
    about <- paste("The covariate", ticked(name))
    refuse_rows(
      sheet,
      among_all(!is.finite(matrix[, name])),
      "infinite_value",
      paste(about, "is not finite")
    )
    refuse_rows(
      sheet,
      among_all(varies_within(matrix[, name], subject)),
      "covariate",
      paste(about, "varies within a subject: it differs from the subject's first value"),
      " Terms that vary in time go into the model's own formula."
    )
  }
  matrix[match(sort(unique(subject)), subject), , drop = FALSE]
}

#' Stop if some covariate effects cannot be told apart
#' @param values Named list of matrices, from `expand_covariates()`.
#' @param fixed Character: the parameters that are not estimated.
#' @noRd
check_not_collinear <- function(values, fixed) {
  for (parameter in names(values)) {
    design <- values[[parameter]]
    design <- design[, !paste0(parameter, ".", colnames(design)) %in% fixed, drop = FALSE]
    if (!parameter %in% fixed) {
      design <- cbind(`(Intercept)` = 1, design)
    }
    decomposition <- qr(design, tol = 1e-9)
    if (decomposition$rank == ncol(design)) {
      next
    }
    redundant <- decomposition$pivot[[decomposition$rank + 1]]
    sizes <- sqrt(colSums(design^2))
    weights <- abs(qr.coef(decomposition, design[, redundant])) * sizes
    others <- setdiff(colnames(design)[which(weights > 1e-6 * sizes[[redundant]])], "(Intercept)")
    abort(
      "collinear",
      "The covariates of ",
      ticked(parameter),
      " are collinear: ",
      ticked(colnames(design)[[redundant]]),
      if (length(others)) paste(" follows from", ticked(others)) else " is the same",
      " for every subject. ",
      "Drop it, or fix its effect."
    )
  }
}
