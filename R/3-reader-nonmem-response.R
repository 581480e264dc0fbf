# The distribution of the response, from NONMEM's `Y` and `F_FLAG`.
#
# An *endpoint* here is a list: the `rows` that belong to it, as an expression of the data; its
# `distribution`, a call for the formula; and for one of the built-in error models, its `error` and
# `residual_terms`.

# Columns whose values tell the observations of different endpoints apart.
nonmem_endpoint_items <- c("CMT", "DVID", "YTYPE", "OBSID")

# A constant this small, added to a probability, only keeps its logarithm finite.
negligible_probability <- 1e-9

#' The endpoints that the run's data have
#' @inheritParams define
#' @param sigmas List from `read_covariance_blocks()`.
#' @param flag Number or language object: 0 where `Y` is an observation, 1 where it is a
#'   likelihood, and 2 where it is -2 times a log-likelihood.
#' @return Named list of endpoints.
#' @noRd
read_nonmem_endpoints <- function(program, sigmas, flag) {
  y <- program$current$Y
  place <- program$places$Y
  if (any(all.vars(flag) %in% modelled_names(program))) {
    refuse_in(program$places$F_FLAG, "`F_FLAG` may depend only on the data.")
  }
  errors <- paste0("EPS(", unlist(lapply(sigmas, `[[`, "index")), ")", recycle0 = TRUE)
  parts <- split_by_errors(program, y, errors)
  normal <- linearised(program, parts$with %||% y, errors)
  program$definitions[errors] <- list(0)
  normal$variance <- error_variance(program, normal$slopes, sigmas)
  likelihood <- parts$without %||% y
  is_normal <- folded("==", flag, 0)
  is_censored <- find_censoring(program, likelihood, folded("==", flag, 1), normal)
  is_normal <- define(program, "normal", folded("|", is_normal, is_censored))
  keys <- endpoint_keys(program, is_normal)
  endpoints <- lapply(keys, function(key) {
    own <- function(expr) copied(program, expr, key$values)
    guarded <- function(expr) folded("ifelse", own(program$current$exit), NaN, expr)
    if (!key$is_normal) {
      log_density <- folded(
        "ifelse",
        folded("==", flag, 1),
        folded("log", likelihood),
        folded("*", -0.5, likelihood)
      )
      log_density <- specialised(program, log_density, flag, key$rows)
      return(list(
        distribution = likelihood_distribution(program, guarded(own(log_density)), key$rows)
      ))
    }
    if (identical(normal$variance, 0)) {
      refuse_in(
        place,
        "`Y` has no `EPS`. If it is a likelihood, say so with `F_FLAG` or in `$ESTIMATION`."
      )
    }
    mean <- guarded(own(normal$mean))
    slopes <- Filter(\(slope) !identical(slope, 0), lapply(normal$slopes, own))
    sd <- folded("sqrt", error_variance(program, slopes, sigmas))
    list(distribution = call("dnorm", mean, sd), mean = mean, slopes = slopes)
  })
  with_built_in_errors(program, Map(c, endpoints, lapply(keys, `[`, "rows")), sigmas)
}

#' An expression in which a definition of the data has become a number, if it is one in some rows
#' @inheritParams define
#' @param value Number, or the name of that definition.
#' @param rows Expression of the data.
#' @noRd
specialised <- function(program, expr, value, rows) {
  seen <- unique(on_data(program, value)[on_data(program, rows) != 0])
  if (!is.symbol(value) || length(seen) != 1) {
    return(expr)
  }
  add_check(
    program,
    folded("&", rows, call("!=", value, seen)),
    program$places$F_FLAG,
    "has another `F_FLAG` than its like in the run's own data"
  )
  substituted(expr, stats::setNames(list(seen), as.character(value)))
}

#' The alternatives of `Y` that have an error, and those that have none
#' @inheritParams define
#' @param errors Character: the names of the `EPS`.
#' @return List of expressions, or NULL where there is no such alternative: `with` and `without`.
#' @noRd
split_by_errors <- function(program, expr, errors) {
  definitions <- needed_definitions(program$definitions, list(expr))
  erring <- dependents(definitions, errors)
  modelled <- modelled_names(program)
  parts <- list()
  parts_of <- function(expr) {
    if (!any(all.vars(expr) %in% erring)) {
      list(without = expr)
    } else {
      parts[[code_text(expr)]] %||% list(with = expr)
    }
  }
  for (name in intersect(names(definitions), erring)) {
    value <- definitions[[name]]
    if (is.symbol(value) && !is.null(parts[[code_text(value)]])) {
      parts[[name]] <- parts_of(value)
    } else if (callee(value) == "ifelse" && !any(all.vars(value[[2]]) %in% modelled)) {
      choice <- function(kind) {
        branches <- compact(lapply(as.list(value)[3:4], \(branch) parts_of(branch)[[kind]]))
        if (length(branches) == 2) {
          define(program, "Y", call("ifelse", value[[2]], branches[[1]], branches[[2]]))
        } else {
          branches[1][[1]]
        }
      }
      parts[[name]] <- list(with = choice("with"), without = choice("without"))
    }
  }
  parts_of(expr)[c("with", "without")] |> stats::setNames(c("with", "without"))
}

#' An expression's first-order expansion in the errors, which is the model that NONMEM fits
#' @inheritParams split_by_errors
#' @return List: the `mean`, and the `slopes` by each error.
#' @noRd
linearised <- function(program, expr, errors) {
  definitions <- needed_definitions(program$definitions, list(expr))
  zeros <- each_as(errors, 0)
  slope_by <- function(error) {
    slopes <- stats::setNames(list(1), error)
    for (name in intersect(names(definitions), dependents(definitions, error))) {
      slope <- derivative_of(definitions[[name]], slopes) %||%
        refuse_in(
          program$places$Y,
          "an `EPS` stands within a function that has no simple derivative."
        )
      slopes[[name]] <- define(program, "slope", slope)
    }
    derivative_of(expr, slopes)
  }
  slopes <- lapply(stats::setNames(nm = errors), slope_by)
  if (any(dependencies(program$definitions, slopes) %in% errors)) {
    add_note(
      program,
      program$places$Y,
      "`Y` is not linear in its `EPS`. As in NONMEM, it is taken to first order, so that `F * EXP(EPS(1))` is a proportional error."
    )
  }
  list(
    mean = copied(program, expr, zeros),
    slopes = lapply(slopes, copied, program = program, values = zeros)
  )
}

#' An expression's derivative; NULL if it has a function without a rule here
#' @inheritParams define
#' @param slopes Named list: the derivatives of the names that have one.
#' @noRd
derivative_of <- function(expr, slopes) {
  if (!any(all.vars(expr) %in% names(slopes))) {
    return(0)
  }
  if (is.symbol(expr)) {
    return(slopes[[as.character(expr)]])
  }
  rules <- alist(
    `+` = dx + dy,
    `-` = dx - dy,
    `*` = dx * y + x * dy,
    `/` = dx / y - x * dy / y^2,
    `^` = y * x^(y - 1) * dx + x^y * log(x) * dy,
    exp = exp(x) * dx,
    log = dx / x,
    sqrt = dx / (2 * sqrt(x)),
    abs = sign(x) * dx,
    ifelse = ifelse(x, dy, dz)
  )
  operands <- as.list(expr)[-1]
  each <- lapply(operands, derivative_of, slopes)
  is_test <- callee(expr) %in% c(unlist(fortran_operators[1:4]), "!")
  rule <- if (is_test) {
    0
  } else if (callee(expr) == "-" && length(operands) == 1) {
    quote(-dx)
  } else {
    rules[[callee(expr)]]
  }
  if (!is.null(rule) && !any(vapply(each, is.null, NA))) {
    names <- c("x", "y", "z")[seq_along(operands)]
    substituted(
      without_parentheses(rule),
      stats::setNames(c(operands, each), c(names, paste0("d", names)))
    )
  }
}

#' The variance of a sum of errors
#' @inheritParams read_nonmem_endpoints
#' @param slopes List of expressions, named by error.
#' @noRd
error_variance <- function(program, slopes, sigmas) {
  of_block <- function(block) {
    slope <- lapply(paste0("EPS(", block$index, ")"), function(name) slopes[[name]] %||% 0)
    index <- sigmas[[block$same]]$index
    at <- which(upper.tri(block$matrix, diag = TRUE), arr.ind = TRUE)
    term <- function(i, j) {
      product <- if (i == j) folded("^", slope[[i]], 2) else joined_by("*", slope[c(i, j)], 2)
      folded("*", product, program$inputs[[entry_name("SIGMA", index[[i]], index[[j]])]])
    }
    Map(term, at[, 1], at[, 2])
  }
  define(program, "variance", joined_by("+", unlist(lapply(sigmas, of_block), recursive = FALSE)))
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
  table <- program$data[
    is_observed,
    intersect(program$endpoint_items, names(program$data)),
    drop = FALSE
  ]
  items <- names(Filter(function(column) any(column != column[[1]]), table))
  table <- unique(cbind(table[items], normal = on_data(program, is_normal)[is_observed] != 0))
  table <- table[do.call(order, c(unname(table[items]), list(!table$normal))), , drop = FALSE]
  check_limit(nrow(table), "components", "endpoints")
  labels <- unname(Map(paste0, items, table[items]))
  if (!length(items) || anyDuplicated(table[items])) {
    labels <- c(labels, list(ifelse(table$normal, "normal", "likelihood")))
  }
  key <- function(k) {
    values <- as.list(table[k, items, drop = FALSE])
    tests <- Map(function(item, value) call("==", as.name(item), value), items, values)
    kind <- if (table$normal[[k]]) is_normal else folded("!", is_normal)
    list(
      is_normal = table$normal[[k]],
      values = values,
      rows = joined_by("&", c(tests, kind), program$is_observed)
    )
  }
  stats::setNames(lapply(seq_len(nrow(table)), key), do.call(paste, c(labels, sep = "_")))
}

#' Endpoints whose variance is a constant, or proportional, or both, as built-in error models
#' @inheritParams read_nonmem_endpoints
#' @param endpoints List of endpoints. A normal one also has its `mean` and its `slopes` by error.
#' @noRd
with_built_in_errors <- function(program, endpoints, sigmas) {
  same <- vapply(sigmas, `[[`, 1, "same")
  is_alone <- vapply(sigmas, \(block) length(block$matrix) == 1 && block$matrix > 0, NA) &
    !same %in% same[duplicated(same)]
  index <- unlist(lapply(sigmas[is_alone], `[[`, "index"))
  terms <- stats::setNames(
    entry_name("SIGMA", index, index),
    paste0("EPS(", index, ")", recycle0 = TRUE)
  )
  used <- unlist(lapply(endpoints, function(endpoint) names(endpoint$slopes)))
  terms <- terms[!names(terms) %in% used[duplicated(used)] & !terms %in% names(program$places)]
  lapply(endpoints, function(endpoint) {
    same_as <- function(value) {
      vapply(
        endpoint$slopes,
        \(slope) {
          identical(resolved(slope, program$definitions), resolved(value, program$definitions))
        },
        NA
      )
    }
    powers <- sort(ifelse(same_as(1), 0, ifelse(same_as(endpoint$mean), 2, -1)))
    is_match <- function(model) {
      model$scale == "identity" && identical(unname(model$powers), unname(powers))
    }
    error <- names(Filter(is_match, error_models))
    if (length(error) && all(names(powers) %in% names(terms))) {
      endpoint[c("distribution", "error", "residual_terms")] <- list(
        endpoint$mean,
        error,
        unname(terms[names(powers)])
      )
    }
    endpoint
  })
}
