# A model whose statements spell out links and random effects, as the core reads it: each reference
# (1-graph-references.R) is one parameter. The core's `order` leads back to the user's parameters,
# and its `scales` say how each of those differs from the core's.

# From a reported value to the core's, its inverse, and its first and second derivatives.
reported_scales <- list(
  log = list(inward = exp, outward = log, slope = exp, bend = exp),
  exp = list(inward = log, outward = exp, slope = \(x) 1 / x, bend = \(x) -1 / x^2),
  root = list(inward = \(x) x^2, outward = sqrt, slope = \(x) 2 * x, bend = \(x) 2 + 0 * x)
)

#' Whether a model's parameters are other than the core's
#' @param model A `latentfim_mixed_model`.
#' @noRd
needs_references <- function(model) {
  scales <- unlist(lapply(model$observations$endpoints, `[[`, "residual_scale"))
  any(!is.na(model$parameters$link), model$effects$is_leaf, scales == "sd")
}

#' `with_core()` for such a model
#' @inheritParams with_core
#' @noRd
with_referenced_terms <- function(problem, bound) {
  model <- problem$model
  inputs <- input_names(model)
  # Here an effect that is a leaf counts as a further parameter, whose population value is zero.
  terms <- bound$terms
  is_leaf <- terms$op == "effect"
  terms$value[is_leaf] <- match(model$effects$name[terms$value[is_leaf]], inputs)
  terms$op[is_leaf] <- "parameter"
  bound$terms <- terms
  references <- if (any(!is.na(model$parameters$link))) {
    positive <- model$start[model$transform == "log"]
    find_references(
      terms,
      bound$outputs,
      inputs,
      effect_levels(model),
      positive,
      names(model$covariates)
    )
  }
  references <- Filter(function(reference) is_on_its_scale(reference, model), references)
  references <- lapply(references, with_subject_columns, problem, terms, bound$columns)
  referenced <- referenced_problem(problem, references)
  inner <- referenced$problem
  inner <- with_terms(
    inner,
    without_references(bound, references, inputs, names(inner$model$start))
  )
  problem[c("core", "records")] <- inner[c("core", "records")]
  problem$core$order <- referenced$positions[inner$core[["order"]] %||% TRUE]
  problem$core$scales <- unname(referenced$scales[plain_terms(problem$parameters)])
  problem
}

#' Whether effects that are added to a reference's theta in the model are added on the core's scale
#' @param reference List.
#' @param model A `latentfim_mixed_model`.
#' @noRd
is_on_its_scale <- function(reference, model) {
  model$transform[[reference$theta]] == if (reference$is_factor) "log" else "identity"
}

#' A reference with those of its covariates that have one finite value in each subject, as `column`
#' @inheritParams is_on_its_scale
#' @param terms List from `graph_terms()`.
#' @param columns List of numbers, one per record.
#' @inheritParams with_core
#' @noRd
with_subject_columns <- function(reference, problem, terms, columns) {
  subject <- problem$records$subject
  firsts <- which(problem$records$observed)
  firsts <- firsts[match(seq_along(problem$units$ids), subject[firsts])]
  reference$covariates <- Filter(
    length,
    lapply(reference$covariates, function(own) {
      values <- suppressWarnings({
        values <- term_values(terms, own$term, columns, if (own$kind == "base") exp(1) else 1)
        own$sign * rep_len(if (own$kind == "summand") values else log(values), length(subject))
      })
      column <- values[firsts]
      if (all(is.finite(column)) && isTRUE(all(values == column[subject]))) {
        c(own, list(column = column))
      }
    })
  )
  reference
}

#' A term's value for each record
#' @param terms List from `graph_terms()`.
#' @param columns List of numbers, one per record.
#' @param at Integer.
#' @param parameter Number: the value of any parameter in it.
#' @noRd
term_values <- function(terms, at, columns, parameter) {
  values <- vector("list", at)
  for (k in which(terms_needed(terms, at))) {
    values[[k]] <- switch(
      terms$op[[k]],
      number = terms$value[[k]],
      parameter = parameter,
      column = columns[[terms$value[[k]]]],
      do.call(built_in(terms$op[[k]]), recycled(values[terms$operands[[k]]]))
    )
  }
  as.double(values[[at]])
}

#' Vectors of one length
#' @param vectors List.
#' @noRd
recycled <- function(vectors) lapply(vectors, rep_len, max(lengths(vectors)))

#' The problem whose parameters are the references
#' @inheritParams with_core
#' @param references List.
#' @return List: the `problem`, its parameters' `positions` among the user's, and their `scales`.
#' @noRd
referenced_problem <- function(problem, references) {
  outer <- model <- problem$model
  leaves <- leaf_effects(model)
  model$start[leaves] <- 0
  model$transform[leaves] <- "identity"
  structural <- names(model$start)
  residuals <- residual_parameters(model)
  owners <- stats::setNames(nm = structural)
  columns <- lapply(problem$covariates$codings, `[[`, "columns")
  scales <- on_scale("root", residuals$term[residuals$exponent == 2])
  effects <- character()
  for (own in references) {
    owners[names(own$etas)] <- own$theta
    if (own$link == "log" && !own$is_factor) {
      scales[[own$theta]] <- model$transform[[own$theta]] <- "log"
    }
    for (effect in own$covariates) {
      name <- paste0("(", effect$theta, ")")
      added <- matrix(effect$column, dimnames = list(NULL, name))
      problem$covariates$by_subject[[own$theta]] <- cbind(
        problem$covariates$by_subject[[own$theta]],
        added
      )
      columns[[own$theta]] <- c(columns[[own$theta]], name)
      effects[[paste0(own$theta, ".", name)]] <- effect$theta
      scales[effect$theta[effect$kind == "base"]] <- "exp"
    }
  }
  kept <- setdiff(structural[owners == structural], effects)
  in_order <- function(list) list[intersect(c(kept, membership_key), names(list))]
  model[c("start", "transform")] <- list(model$start[kept], model$transform[kept])
  model$effects$name <- unname(owners[model$effects$name])
  model$effects$is_leaf[] <- FALSE
  columns <- in_order(columns)
  plain <- plain_parameters(model, columns[names(columns) != membership_key])
  is_spread <- plain$kind %in% c("variance", "covariance", "residual")
  users <- stats::setNames(nm = plain$term)
  users[is_spread] <- utils::tail(plain_parameters(outer, list())$term, sum(is_spread))
  users[names(effects)] <- effects
  if (!is.null(model[["classes"]])) {
    model$classes$vary <- names(users)[match(model$classes$vary, users)]
  }
  inner <- mixed_parameters(model, columns)
  terms <- unname(users[inner[["plain"]] %||% inner$term])
  is_classed <- !is.na(inner[["class"]] %||% rep(NA, length(terms)))
  terms[is_classed] <- paste0(terms, ".", inner[["class"]])[is_classed]
  positions <- match(ifelse(is.na(terms), inner$term, terms), problem$parameters$term)
  inner$free <- problem$parameters$free[positions] %in% TRUE
  problem$covariates$by_subject <- in_order(problem$covariates$by_subject)
  problem$records$covariates <- unlist(
    lapply(unname(problem$covariates$by_subject), matrix_columns),
    FALSE
  ) %||%
    list()
  problem[c("model", "parameters")] <- list(model, inner)
  list(problem = problem, positions = positions, scales = scales)
}

#' A graph in which each reference's theta stands for the whole of it
#' @param lowered List from `prune_graph()`.
#' @inheritParams referenced_problem
#' @param before,after Character: the structural parameters.
#' @noRd
without_references <- function(lowered, references, before, after) {
  terms <- lowered$terms
  is_leaf <- terms$op == "parameter"
  terms$value[is_leaf] <- match(before[terms$value[is_leaf]], after)
  neutral <- rep(NA, length(is_leaf))
  for (own in references) {
    neutral[own$etas] <- 0
    terms$op[own$at[!own$is_factor]] <- "transformed"
    for (effect in own$covariates) {
      neutral[[effect$term]] <- effect$kind != "summand"
    }
  }
  at <- which(!is.na(neutral))
  terms$op[at] <- "number"
  terms$value[at] <- neutral[at]
  terms$operands[at] <- list(integer())
  rewrite_graph(replace(lowered, "terms", list(terms)), function(graph, at) NULL)
}

#' Each value by a function of its scale
#' @param values Numbers, or a matrix with a column for each scale.
#' @param scales Character, NA where there is no change.
#' @param what String: an element of `reported_scales`' entries.
#' @noRd
by_scale <- function(values, scales, what) {
  own <- if (is.matrix(values)) scales[col(values)] else scales
  result <- if (what %in% c("slope", "bend")) replace(values, TRUE, what == "slope") else values
  for (scale in unique(own[!is.na(own)])) {
    result[own %in% scale] <- reported_scales[[scale]][[what]](values[own %in% scale])
  }
  result
}

#' An observed information on the reported scales
#' @param observed Matrix.
#' @param gradient Numbers: the log-likelihood's, on the core's scales.
#' @param theta Numbers: the free values, as reported.
#' @inheritParams by_scale
#' @noRd
rescaled_observed <- function(observed, gradient, theta, scales) {
  bends <- ifelse(is.na(scales), 0, gradient * by_scale(theta, scales, "bend"))
  observed * tcrossprod(by_scale(theta, scales, "slope")) - diag(bends, length(bends))
}

#' The core's result, already in the user's order, on the reported scales
#' @param result List.
#' @inheritParams with_core
#' @param given Named numbers: the whole vector that the core was given.
#' @param is_maximum Flag.
#' @noRd
on_reported_scales <- function(result, problem, given, is_maximum) {
  all <- problem$core$scales
  free <- problem$parameters$free
  scales <- all[free]
  whole <- if (is.null(result[["theta"]])) given else by_scale(result$theta, all, "outward")
  slopes <- by_scale(whole[free], scales, "slope")
  scaled <- function(matrices) lapply(matrices, `*`, tcrossprod(slopes))
  observed <- result$inference$information$observed
  result$inference$information <- scaled(result$inference$information)
  result$inference$covariances <- lapply(result$inference$covariances, function(own) {
    replace(own, "matrix", list(own$matrix / tcrossprod(slopes)))
  })
  if (is.null(result[["theta"]])) {
    return(replace(result, "batches", list(scaled(result$batches))))
  }
  if (!is_maximum) {
    gradient <- colSums(result$scores)
    result$inference$information$observed <- rescaled_observed(
      observed,
      gradient,
      whole[free],
      scales
    )
  }
  result$theta <- ifelse(is.na(whole), given, whole)
  result$scores <- result$scores * rep(slopes, each = nrow(result$scores))
  if (length(result$maxima$theta)) {
    result$maxima$theta <- by_scale(result$maxima$theta, all, "outward")
  }
  if (!is.null(result[["stochastics"]])) {
    trace <- result$stochastics$trace
    trace$estimate <- by_scale(trace$estimate, scales, "outward")
    squares <- by_scale(trace$estimate, scales, "slope")^2
    trace[c("score", "observed")] <- lapply(trace[c("score", "observed")], `*`, squares)
    result$stochastics[c("trace", "information")] <- list(
      trace,
      scaled(result$stochastics$information)
    )
  }
  result
}
