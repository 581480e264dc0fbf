# A problem's model as Rust reads it.
#
# The core knows covariates and random effects of subjects. Whatever changes within one is written
# into the formula instead, with further structural parameters: a coefficient for each varying
# covariate, and stand-ins, fixed at zero, that carry the effects of joint groups. The core's
# `order` then gives the position of each of its parameters in the user's vector.

#' Finish a problem with its expression
#' @param problem List, so far without `core` and the records' `columns`.
#' @param terms List from `graph_terms()`, with no symbols left.
#' @param operands Integer: the terms that the distribution takes.
#' @param columns List of numbers, one per record.
#' @noRd
with_terms <- function(problem, terms, operands, columns) {
  model <- problem$model
  structural <- names(model$start)
  whole <- problem$parameters
  if (!is.null(model[["classes"]])) {
    at <- class_positions(whole)
    problem$parameters <- list(term = names(at), free = whole$free[at])
  }
  own <- problem$covariates[names(problem$covariates) != membership_key]
  problem$records$columns <- columns
  problem$core <- list(
    terms = terms,
    transforms = unname(model$transform),
    effects = rep(match(names(own), structural), vapply(own, ncol, 1L)),
    blocks = core_blocks(problem),
    free = problem$parameters$free
  )
  if (length(problem$varying) || is_joint(problem)) {
    problem <- with_row_effects(problem, operands)
    operands <- problem$core$operands
  }
  if (!is.null(problem[["carried"]])) {
    problem <- with_carried_values(problem, operands)
    operands <- problem$core$operands
  }
  parts <- unname(responses(model, operands))
  for (k in which(lengths(problem$entries) > 0)) {
    problem$records$columns <- c(problem$records$columns, problem$entries[k])
    entry <- list("column", length(problem$records$columns), list(integer()))
    problem$core$terms <- Map(c, problem$core$terms, entry)
    parts[[k]]$operands <- c(parts[[k]]$operands, length(problem$core$terms$op))
  }
  problem$core$responses <- lapply(parts, function(part) {
    family <- part[["error"]] %||% part$family
    list(family = family, operands = part$operands, then = part[["then"]] %||% "leave")
  })
  if (is.null(model[["classes"]])) problem else with_class_order(problem, whole)
}

#' The blocks of all levels. Stand-ins are numbered after the coefficients of varying covariates.
#' @inheritParams with_terms
#' @noRd
core_blocks <- function(problem) {
  model <- problem$model
  structural <- names(model$start)
  taken <- length(structural) + sum(vapply(problem$varying, ncol, 1L))
  levels <- c(list(model$blocks), model[["nested"]][names(problem$inner)])
  describe <- function(block, level) {
    own <- list(parameters = match(block, structural))
    if (level == 0 || !is_joint(problem)) {
      return(c(own, list(level = as.double(level))))
    }
    copies <- rep(seq_len(max(problem$inner[[level]]$place)), each = length(block))
    on.exit(taken <<- taken + length(copies))
    c(own, list(stand_ins = unname(split(taken + seq_along(copies), copies)), nested = level))
  }
  unname(Map(describe, unlist(levels, FALSE), rep(seq_along(levels) - 1, lengths(levels))))
}

#' A problem whose formula adds to its parameters what changes within a subject
#' @inheritParams with_terms
#' @noRd
with_row_effects <- function(problem, operands) {
  core <- problem$core
  structural <- names(problem$model$start)
  owners <- rep(match(names(problem$varying), structural), vapply(problem$varying, ncol, 1L))
  joint <- Filter(function(block) !is.null(block[["stand_ins"]]), core$blocks)
  places <- lapply(problem$inner[is_joint(problem)], function(own) as.double(own$place[own$record]))
  first <- length(problem$records$columns)
  added <- unlist(lapply(unname(problem$varying), matrix_columns), FALSE)
  problem$records$columns <- c(problem$records$columns, added, unname(places))
  shifted <- function(graph, parameter) {
    leaf <- function(op, value) add_term(graph, op, value = value)
    apply <- function(op, ...) add_term(graph, op, c(...))
    sum <- leaf("transformed", parameter)
    for (k in which(owners == parameter)) {
      effect <- apply("*", leaf("parameter", length(structural) + k), leaf("column", first + k))
      sum <- apply("+", sum, effect)
    }
    for (block in Filter(function(block) parameter %in% block$parameters, joint)) {
      place <- leaf("column", first + length(owners) + block$nested)
      for (copy in seq_along(block$stand_ins)) {
        effect <- leaf("parameter", block$stand_ins[[copy]][block$parameters == parameter])
        sum <- apply("+", sum, apply("*", apply("==", place, leaf("number", copy)), effect))
      }
    }
    inverses <- c(identity = "+", log = "exp", logit = "plogis", probit = "pnorm")
    c(transformed = sum, parameter = apply(inverses[[core$transforms[[parameter]]]], sum))
  }
  changed <- c(owners, unlist(lapply(joint, `[[`, "parameters")))
  written <- vector("list", length(structural))
  lowered <- list(terms = core$terms, symbols = list(), distribution = list(operands = operands))
  lowered <- rewrite_graph(lowered, function(graph, at) {
    parameter <- core$terms$value[[at]]
    if (core$terms$op[[at]] %in% c("parameter", "transformed") && parameter %in% changed) {
      written[[parameter]] <<- written[[parameter]] %||% shifted(graph, parameter)
      written[[parameter]][[core$terms$op[[at]]]]
    }
  })
  count <- length(owners) + length(unlist(lapply(joint, `[[`, "stand_ins")))
  order <- core_order(problem, count)
  problem$core[c("terms", "operands", "transforms", "free", "order")] <- list(
    lowered$terms,
    lowered$distribution$operands,
    c(core$transforms, rep("identity", count)),
    core$free[order] %in% TRUE,
    order
  )
  problem
}

#' For each of the core's parameters, its position in the user's vector; NA for a stand-in
#' @inheritParams with_terms
#' @param count Number of further structural parameters.
#' @noRd
core_order <- function(problem, count) {
  terms <- problem$parameters$term
  own <- seq_along(problem$model$start)
  check_limit(length(own) + count, "parameters", "parameters in a model")
  columns <- lapply(problem$varying, colnames)
  names <- paste0(rep(names(columns), lengths(columns)), ".", unlist(columns), recycle0 = TRUE)
  varying <- match(names, terms)
  c(own, varying[seq_len(count)], setdiff(seq_along(terms), c(own, varying)))
}

#' A whole vector in the core's order
#' @param theta Named numbers.
#' @inheritParams with_terms
#' @noRd
core_values <- function(theta, problem) {
  order <- problem$core[["order"]]
  if (!is.null(problem$core[["scales"]])) {
    theta <- by_scale(theta, problem$core$scales, "inward")
  }
  as.double(if (is.null(order)) theta else replace(theta[order], is.na(order), 0))
}

#' The core's result with the parameters in the user's order
#' @param result List.
#' @inheritParams with_terms
#' @noRd
in_own_order <- function(result, problem) {
  order <- problem$core$order
  whole <- match(seq_along(problem$parameters$term), order)
  free <- match(which(problem$parameters$free), order[problem$core$free])
  entries <- function(values) if (length(values)) values[free] else values
  columns <- function(matrix, at = free) if (length(matrix)) matrix[, at, drop = FALSE] else matrix
  square <- function(matrix) matrix[free, free, drop = FALSE]
  change <- function(list, names, how) `[<-`(list, names, lapply(list[names], how))
  inference <- change(result$inference, c("boundary", "unidentified", "not_concave"), entries)
  inference$information <- lapply(inference$information, square)
  inference$covariances <- lapply(inference$covariances, function(own) {
    change(change(own, "matrix", square), c("undetermined", "relative_error"), entries)
  })
  result$inference <- inference
  if (is.null(result[["theta"]])) {
    return(change(result, "batches", function(batches) lapply(batches, square)))
  }
  result$theta <- result$theta[whole]
  result$scores <- columns(result$scores)
  result$maxima$theta <- columns(result$maxima$theta, whole)
  flags <- c("unbounded", "not_smooth", "on_corner", "edges")
  result$diagnosis <- change(result$diagnosis, flags, entries)
  if (!is.null(result[["stochastics"]])) {
    result$stochastics$information <- lapply(result$stochastics$information, square)
    result$stochastics$trace <- lapply(result$stochastics$trace, columns)
  }
  result
}

#' The core's predictions for each record
#' @param problem List from `bind_data()`.
#' @param theta Named numbers: the whole vector.
#' @param effects NULL, or a matrix of random effects with a row per subject.
#' @param inner List of such matrices for the groups of each level; zero if it is empty.
#' @param ... Passed to `solve_problem()`.
#' @inheritParams over_classes
#' @noRd
predict_rows <- function(problem, theta, effects = NULL, inner = list(), ..., classes = NULL) {
  by_unit <- core_effects(problem, effects, inner)
  predict <- function(theta) solve_problem(problem, "mixed_predict", theta, effects = by_unit, ...)
  if (is.null(problem$model[["classes"]])) {
    return(predict(theta))
  }
  over_classes(problem, theta, classes, predict)
}

#' Random effects as the core reads them
#' @inheritParams predict_rows
#' @noRd
core_effects <- function(problem, effects, inner) {
  levels <- if (!is.null(effects)) c(list(matrix(effects, length(problem$ids))), unname(inner))
  if (length(levels) && is_joint(problem)) {
    positions <- joint_positions(problem)
    all <- matrix(0, length(problem$ids), max(unlist(positions)))
    all[, seq_len(ncol(levels[[1]]))] <- levels[[1]]
    for (k in seq_along(inner)) {
      all[cbind(problem$inner[[k]]$subject, c(positions[[k]]))] <- inner[[k]]
    }
    levels <- list(all)
  }
  lapply(levels, function(effects) as.double(t(effects)))
}
