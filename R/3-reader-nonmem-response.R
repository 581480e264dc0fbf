# The distribution of the response, from NONMEM's `Y` and `F_FLAG`.
#
# An *endpoint* here is a list: the `rows` that belong to it, as an expression of the data; its
# `distribution`, a call for the formula; and for one of the built-in error models, its `error` and
# `residual_terms`.

#' The endpoints that the run's data have
#' @inheritParams define
#' @param flag Number or language object: 0 where `Y` is an observation, 1 where it is a
#'   likelihood, and 2 where it is -2 times a log-likelihood.
#' @return Named list of endpoints.
#' @noRd
read_nonmem_endpoints <- function(program, flag) {
  if (reads_any(flag, modelled_names(program))) {
    refuse_in(program$places$F_FLAG, "`F_FLAG` may depend only on the data.")
  }
  y <- program$current$Y
  index <- unlist(lapply(program$sigmas, `[[`, "index"))
  errors <- paste0("EPS(", index, ")", recycle0 = TRUE)
  parts <- split_by_errors(program, y, errors)
  normal <- linearised(program, parts$with_eps %||% y, errors)
  likelihood <- parts$without_eps %||% y
  program$definitions[errors] <- list(0)
  is_normal <- folded("==", flag, 0)
  is_censored <- find_censoring(program, likelihood, folded("==", flag, 1), normal)
  joined <- given_joined_rows(program, normal, folded("&", program$is_observed, is_normal))
  keys <- endpoint_keys(program, define(program, "normal", folded("|", is_normal, is_censored)))
  endpoints <- lapply(keys, function(key) {
    found <- if (key$is_normal) {
      normal_endpoint(program, key, normal, joined)
    } else {
      likelihood_endpoint(program, key, likelihood, flag)
    }
    c(found, key["rows"])
  })
  with_built_in_errors(program, endpoints)
}

#' An expression for the rows of one kind, which is impossible where the code has an `EXIT`
#' @inheritParams define
#' @param key List: one of `endpoint_keys()`.
#' @noRd
of_kind <- function(program, key, expr) {
  copied(program, folded("ifelse", program$current$exit, NaN, expr), key$values)
}

#' An endpoint that is normal, with its `mean` and its `slopes` by error
#' @inheritParams of_kind
#' @inheritParams with_values
#' @param joined NULL, or the list from `given_joined_rows()`.
#' @noRd
normal_endpoint <- function(program, key, normal, joined) {
  if (!is.null(joined)) {
    joined <- lapply(joined, of_kind, program = program, key = key)
    return(list(distribution = call("dnorm", joined$mean, call("sqrt", joined$variance))))
  }
  normal <- with_values(program, normal, key$values)
  variance <- error_covariance(program, normal)
  if (identical(variance, 0)) {
    refuse_in(
      program$places$Y,
      "`Y` has no `EPS`. If it is a likelihood, say so with `F_FLAG` or in `$ESTIMATION`."
    )
  }
  normal$mean <- of_kind(program, key, normal$mean)
  c(normal, distribution = call("dnorm", normal$mean, folded("sqrt", variance)))
}

#' An endpoint whose `Y` is a likelihood, or -2 times its logarithm
#' @inheritParams of_kind
#' @inheritParams read_nonmem_endpoints
#' @param y Expression.
#' @noRd
likelihood_endpoint <- function(program, key, y, flag) {
  seen <- unique(on_data(program, flag)[on_data(program, key$rows) != 0])
  if (length(seen) == 1) {
    is_other <- folded("&", key$rows, folded("!=", flag, seen))
    add_check(program, is_other, program$places$F_FLAG, "has an `F_FLAG` that its kind never had")
    flag <- seen
  }
  log_density <- folded("ifelse", folded("==", flag, 1), folded("log", y), folded("*", -0.5, y))
  list(
    distribution = likelihood_distribution(program, of_kind(program, key, log_density), key$rows)
  )
}

#' The kinds of observation in the run's data
#' @inheritParams define
#' @param is_normal Expression of the data.
#' @return Named list of lists: `is_normal`, the `values` of the columns that tell the kinds apart,
#'   and an expression for the `rows`.
#' @noRd
endpoint_keys <- function(program, is_normal) {
  is_observed <- on_data(program, program$is_observed) != 0
  if (!any(is_observed)) {
    abort("data", "The run's data have no observation.")
  }
  items <- intersect(program$endpoint_items, names(program$data))
  table <- Filter(\(x) any(x != x[[1]]), program$data[is_observed, items, drop = FALSE])
  items <- names(table)
  table$kind <- ifelse(on_data(program, is_normal)[is_observed] != 0, "normal", "likelihood")
  table <- unique(table)
  table <- table[do.call(order, c(unname(table[items]), list(table$kind != "normal"))), , FALSE]
  check_limit(nrow(table), "components", "endpoints")
  labels <- unname(Map(paste0, items, table[items]))
  if (!length(items) || anyDuplicated(table[items])) {
    labels <- c(labels, list(table$kind))
  }
  key <- function(k) {
    values <- as.list(table[k, items, drop = FALSE])
    tests <- Map(function(item, value) call("==", as.name(item), value), items, values)
    kind <- if (table$kind[[k]] == "normal") is_normal else folded("!", is_normal)
    rows <- joined_by("&", c(tests, kind), program$is_observed)
    list(is_normal = table$kind[[k]] == "normal", values = values, rows = rows)
  }
  stats::setNames(lapply(seq_len(nrow(table)), key), do.call(paste, c(labels, sep = "_")))
}

#' Endpoints whose variance is constant, proportional or both, as built-in error models
#' @inheritParams define
#' @param endpoints List of endpoints.
#' @noRd
with_built_in_errors <- function(program, endpoints) {
  same <- vapply(program$sigmas, `[[`, 1, "same")
  is_variance <- vapply(program$sigmas, \(block) length(block$matrix) == 1 && block$matrix > 0, NA)
  is_alone <- is_variance & !same %in% same[duplicated(same)]
  index <- unlist(lapply(program$sigmas[is_alone], `[[`, "index"))
  terms <- entry_name("SIGMA", index, index)
  names(terms) <- paste0("EPS(", index, ")", recycle0 = TRUE)
  # An error model's parameter belongs to one endpoint, and the code cannot read it.
  used <- unlist(lapply(endpoints, function(endpoint) names(endpoint$slopes)))
  terms <- terms[!names(terms) %in% used[duplicated(used)] & !terms %in% names(program$places)]
  lapply(endpoints, function(endpoint) {
    slopes <- lapply(endpoint$slopes, resolved, program$definitions)
    equal <- function(value) vapply(slopes, identical, NA, resolved(value, program$definitions))
    powers <- sort(ifelse(equal(1), 0, ifelse(equal(endpoint$mean), 2, -1)))
    is_match <- function(model) {
      model$scale == "identity" && identical(unname(model$powers), unname(powers))
    }
    error <- names(Filter(is_match, error_models))
    if (length(error) && all(names(powers) %in% names(terms))) {
      endpoint$distribution <- endpoint$mean
      endpoint[c("error", "residual_terms")] <- list(error, unname(terms[names(powers)]))
    }
    endpoint
  })
}

#' The last expression of the formula
#' @param program Environment from `run_stream()`.
#' @noRd
endpoints_call <- function(program) {
  rows <- lapply(program$endpoints, `[[`, "rows")
  distributions <- lapply(program$endpoints, `[[`, "distribution")
  if (length(rows) > 1) {
    program$columns$.endpoint <- joined_by("+", Map(folded, "*", rows, as.double(seq_along(rows))))
    return(as.call(c(as.name("endpoints"), quote(.endpoint), distributions)))
  }
  is_other <- folded("&", program$is_observed, folded("!", rows[[1]]))
  if (identical(rows[[1]], program$is_observed)) {
    is_other <- 0
  }
  if (reads_any(program$inputs[["F"]], dependencies(program$definitions, distributions))) {
    is_other <- folded("|", is_other, program$is_unseen)
  }
  text <- "is a kind of observation that the run's own data do not have"
  add_check(program, is_other, program$places$Y, text)
  distributions[[1]]
}
