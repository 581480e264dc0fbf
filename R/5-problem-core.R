# A problem's model as Rust reads it.
#
# The core knows covariates and random effects of subjects. Whatever changes within one is written
# into the formula instead, with further structural parameters: a coefficient for each varying
# covariate, and stand-ins, fixed at zero, that carry the effects of joint groups. The core's
# `order` then gives the position of each of its parameters in the user's vector.

#' Finish a problem with its `core`
#' @param problem List, so far without `core` and the records' `columns`.
#' @param bound List: `terms` with no symbols left, their `outputs`, and the `columns` that they
#'   read, with a number per record. Columns that are the data's have their names.
#' @noRd
with_core <- function(problem, bound) {
  bound <- without_undosed_states(bound, problem$records$events)
  finish <- if (needs_references(problem$model)) with_referenced_terms else with_terms
  problem <- finish(problem, bound)
  problem$core$dose_columns <- which(toupper(names(bound$columns)) %in% dose_items)
  problem
}

#' `with_core()` for a model whose effects are all attached to parameters
#' @inheritParams with_core
#' @noRd
with_terms <- function(problem, bound) {
  model <- problem$model
  structural <- names(model$start)
  whole <- problem$parameters
  if (!is.null(model$classes)) {
    at <- class_positions(whole)
    problem$parameters <- list(term = names(at), free = whole$free[at])
  }
  designs <- problem$covariates$by_subject
  designs <- designs[names(designs) != membership_key]
  problem$records$columns <- bound$columns
  problem$core <- list(
    terms = bound$terms,
    operands = bound$outputs,
    transforms = unname(model$transform),
    effects = rep(match(names(designs), structural), vapply(designs, ncol, 1L)),
    blocks = core_blocks(problem),
    free = problem$parameters$free
  )
  if (length(problem$covariates$varying) || is_joint(problem)) {
    problem <- with_row_effects(problem)
  }
  bound <- list(
    terms = problem$core$terms,
    outputs = problem$core$operands,
    columns = problem$records$columns
  )
  bound <- with_carried_values(bound, problem)
  problem$core[c("terms", "operands")] <- list(bound$terms, NULL)
  problem$records$columns <- unname(bound$columns)
  parts <- unname(responses(model, bound$outputs))
  for (k in which(lengths(problem$records$entries) > 0)) {
    problem$records$columns <- c(problem$records$columns, problem$records$entries[k])
    entry <- list("column", length(problem$records$columns), list(integer()))
    problem$core$terms <- Map(c, problem$core$terms, entry)
    parts[[k]]$operands <- c(parts[[k]]$operands, length(problem$core$terms$op))
  }
  problem$core$responses <- lapply(parts, function(part) {
    family <- part[["error"]] %||% part$family
    list(family = family, operands = part$operands, then = part[["then"]] %||% "leave")
  })
  if (is.null(model$classes)) problem else with_class_order(problem, whole)
}

#' The blocks of all levels. Stand-ins are numbered after the coefficients of varying covariates.
#' @inheritParams with_core
#' @noRd
core_blocks <- function(problem) {
  model <- problem$model
  structural <- names(model$start)
  taken <- length(structural) + sum(vapply(problem$covariates$varying, ncol, 1L))
  levels <- c(list(subject_blocks(model)), nested_blocks(model)[names(problem$units$nested)])
  describe <- function(block, level) {
    own <- list(parameters = match(block, structural))
    if (level == 0 || !is_joint(problem)) {
      return(c(own, list(level = as.double(level))))
    }
    copies <- rep(seq_len(max(problem$units$nested[[level]]$place)), each = length(block))
    on.exit(taken <<- taken + length(copies))
    c(own, list(stand_ins = unname(split(taken + seq_along(copies), copies)), nested = level))
  }
  unname(Map(describe, unlist(levels, FALSE), rep(seq_along(levels) - 1, lengths(levels))))
}

#' A problem whose formula adds to its parameters what changes within a subject
#' @inheritParams with_core
#' @noRd
with_row_effects <- function(problem) {
  core <- problem$core
  structural <- names(problem$model$start)
  owners <- rep(
    match(names(problem$covariates$varying), structural),
    vapply(problem$covariates$varying, ncol, 1L)
  )
  joint <- Filter(function(block) !is.null(block[["stand_ins"]]), core$blocks)
  places <- lapply(problem$units$nested[is_joint(problem)], function(own) {
    as.double(own$place[own$record])
  })
  first <- length(problem$records$columns)
  added <- unlist(lapply(unname(problem$covariates$varying), matrix_columns), FALSE)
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
  lowered <- list(terms = core$terms, outputs = core$operands)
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
    lowered$outputs,
    c(core$transforms, rep("identity", count)),
    core$free[order] %in% TRUE,
    order
  )
  problem
}

#' For each of the core's parameters, its position in the user's vector; NA for a stand-in
#' @inheritParams with_core
#' @param count Number of further structural parameters.
#' @noRd
core_order <- function(problem, count) {
  terms <- problem$parameters$term
  own <- seq_along(problem$model$start)
  check_limit(length(own) + count, "parameters", "parameters in a model")
  columns <- lapply(problem$covariates$varying, colnames)
  names <- paste0(rep(names(columns), lengths(columns)), ".", unlist(columns), recycle0 = TRUE)
  varying <- match(names, terms)
  c(own, varying[seq_len(count)], setdiff(seq_along(terms), c(own, varying)))
}

#' A whole vector in the core's order
#' @param theta Named numbers.
#' @inheritParams with_core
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
#' @inheritParams with_core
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

#' Random effects as the core reads them
#' @inheritParams predict_rows
#' @noRd
core_effects <- function(problem, effects, inner) {
  levels <- if (!is.null(effects)) {
    c(list(matrix(effects, length(problem$units$ids))), unname(inner))
  }
  if (length(levels) && is_joint(problem)) {
    positions <- joint_positions(problem)
    all <- matrix(0, length(problem$units$ids), max(unlist(positions)))
    all[, seq_len(ncol(levels[[1]]))] <- levels[[1]]
    for (k in seq_along(inner)) {
      all[cbind(problem$units$nested[[k]]$subject, c(positions[[k]]))] <- inner[[k]]
    }
    levels <- list(all)
  }
  lapply(levels, function(effects) as.double(t(effects)))
}

#' A problem's core with its classes
#' @param problem List whose `core` is that of one class.
#' @param whole List from `mixed_parameters()`.
#' @noRd
with_class_order <- function(problem, whole) {
  classes <- problem$model$classes
  plain <- problem$parameters$term[problem$core[["order"]] %||% TRUE]
  varied <- match(classes$vary, plain)
  further <- lapply(2:classes$n, function(class) class_positions(whole, class)[plain[sort(varied)]])
  order <- unname(c(class_positions(whole)[plain], unlist(further), which(is.na(whole$plain))))
  problem$core[c("order", "free", "classes")] <- list(
    order,
    whole$free[order] %in% TRUE,
    list(
      count = as.double(classes$n),
      plain = as.double(length(plain)),
      varied = varied,
      covariates = as.double(length(problem$core$effects)),
      membership = as.double(length(problem$covariates$codings[[membership_key]]$columns))
    )
  )
  replace(problem, "parameters", list(whole))
}

#' A problem in which the core estimates other parameters
#' @inheritParams with_core
#' @param is_free Logical, one per parameter in the user's order.
#' @noRd
with_core_free <- function(problem, is_free) {
  if (!identical(is_free, problem$parameters$free)) {
    problem$core$order <- problem$core[["order"]] %||% seq_along(is_free)
  }
  problem$core$free <- is_free[problem$core[["order"]] %||% TRUE] %in% TRUE
  problem
}

#' Whether the core estimates each parameter, in the user's order
#' @inheritParams with_core
#' @noRd
is_core_free <- function(problem) {
  order <- problem$core[["order"]] %||% seq_along(problem$core$free)
  seq_along(problem$parameters$term) %in% order[problem$core$free]
}

#' A graph without its last states, if they stand still, nothing reads them and no dose enters them
#' @param lowered List from `prune_graph()`.
#' @param events NULL, or the list from `core_dosing()`.
#' @noRd
without_undosed_states <- function(lowered, events) {
  terms <- lowered$terms
  last <- max(terms$value[terms$op %in% c("state", history_terms)], events$compartment, 1)
  is_spare <- terms$op %in% names(part_defaults) & terms$value > last
  slopes <- unlist(terms$operands[is_spare & terms$op == "d/dt"])
  if (!any(is_spare) || !all(terms$op[slopes] == "number" & terms$value[slopes] == 0)) {
    return(lowered)
  }
  rewrite_graph(lowered, function(graph, at) if (is_spare[[at]]) add_number(graph, 0))
}
