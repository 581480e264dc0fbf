# The normal distribution that NONMEM's epsilons give `Y`. A `normal` is a list of the `mean` and
# of the `slopes` by each epsilon, all as expressions.

# Derivatives, in terms of the operands x, y and z and of their own derivatives.
derivative_rules <- alist(
  `+` = dx + dy,
  `-` = dx - dy,
  `*` = dx * y + x * dy,
  `/` = dx / y - x * dy / y^2,
  `^` = y * x^(y - 1) * dx + x^y * log(x) * dy,
  exp = exp(x) * dx,
  log = dx / x,
  sqrt = dx / (2 * sqrt(x)),
  abs = sign(x) * dx,
  pmin = ifelse(x <= y, dx, dy),
  pmax = ifelse(x >= y, dx, dy),
  ifelse = ifelse(x, dy, dz)
)

# The most observations that may share their errors.
most_joined <- 10

#' The alternatives of `Y` that have an error, and those that have none
#' @inheritParams define
#' @param errors Character: the names of the epsilons.
#' @return List of two expressions, each NULL if there is none: `with_eps` and `without_eps`.
#' @noRd
split_by_errors <- function(program, expr, errors) {
  definitions <- within_row(program, list(expr))
  with_eps <- dependents(definitions, errors)
  modelled <- modelled_names(program)
  parts <- list()
  parts_of <- function(expr) {
    if (!reads_any(expr, with_eps)) {
      return(list(without_eps = expr))
    }
    parts[[code_text(expr)]] %||% list(with_eps = expr)
  }
  for (name in intersect(names(definitions), with_eps)) {
    value <- definitions[[name]]
    choice <- function(kind) {
      branches <- compact(lapply(as.list(value)[3:4], \(branch) parts_of(branch)[[kind]]))
      either <- function(a, b) define(program, "Y", call("ifelse", value[[2]], a, b))
      Reduce(either, branches)
    }
    if (is.symbol(value)) {
      parts[[name]] <- parts[[code_text(value)]]
    } else if (callee(value) == "ifelse" && !reads_any(value[[2]], modelled)) {
      parts[[name]] <- list(with_eps = choice("with_eps"), without_eps = choice("without_eps"))
    }
  }
  parts_of(expr)
}

#' An expression's first-order expansion in the errors, which is the model that NONMEM fits
#' @inheritParams split_by_errors
#' @return A `normal`.
#' @noRd
linearised <- function(program, expr, errors) {
  place <- program$places$Y
  derivative <- function(expr, slopes) {
    if (!reads_any(expr, names(slopes)) || callee(expr) %in% c(fortran_tests, "!")) {
      return(0)
    }
    if (is.symbol(expr)) {
      return(slopes[[as.character(expr)]])
    }
    operands <- as.list(expr)[-1]
    is_negation <- callee(expr) == "-" && length(operands) == 1
    rule <- if (is_negation) quote(-dx) else derivative_rules[[callee(expr)]]
    if (is.null(rule)) {
      refuse_in(place, "an `EPS` stands within `{callee(expr)}()`, which is not supported.")
    }
    names <- c("x", "y", "z")[seq_along(operands)]
    values <- c(operands, lapply(operands, derivative, slopes))
    substituted(without_parentheses(rule), stats::setNames(values, c(names, paste0("d", names))))
  }
  slopes <- lapply(stats::setNames(nm = errors), function(error) {
    derivative(expr, propagated(program, list(expr), each_as(error, 1), derivative))
  })
  if (any(dependencies(program$definitions, slopes) %in% errors)) {
    text <- c(
      "`Y` is not linear in its `EPS`. As in NONMEM, it is taken to first order,",
      "so that `F * EXP(EPS(1))` is a proportional error."
    )
    add_note(program, place, paste(text, collapse = " "))
  }
  with_values(program, list(mean = expr, slopes = slopes), each_as(errors, 0))
}

#' A `normal` in which some names have other values, without the slopes that are then zero
#' @inheritParams copied
#' @param normal List.
#' @noRd
with_values <- function(program, normal, values) {
  values <- propagated(program, c(list(normal$mean), normal$slopes), values, substituted)
  slopes <- lapply(normal$slopes, substituted, values)
  list(mean = substituted(normal$mean, values), slopes = Filter(\(x) !identical(x, 0), slopes))
}

#' The covariance of the errors of two observations that share their epsilons, or one's variance
#' @inheritParams define
#' @param first,second Lists: each a `normal`.
#' @noRd
error_covariance <- function(program, first, second = first) {
  of_block <- function(block) {
    errors <- paste0("EPS(", block$index, ")")
    index <- program$sigmas[[block$same]]$index
    term <- function(i, j) {
      slopes <- list(first$slopes[[errors[[i]]]] %||% 0, second$slopes[[errors[[j]]]] %||% 0)
      is_square <- identical(slopes[[1]], slopes[[2]])
      product <- if (is_square) folded("^", slopes[[1]], 2) else joined_by("*", slopes, 1)
      folded("*", product, program$inputs[[entry_name("SIGMA", index[[i]], index[[j]])]])
    }
    Map(term, row(block$matrix), col(block$matrix))
  }
  terms <- unlist(lapply(program$sigmas, of_block), recursive = FALSE)
  define(program, "variance", joined_by("+", terms))
}

#' The mean and variance of a row, given the earlier rows that the item `L2` joins to it
#'
#' Their joint density is the product of these conditional ones, so each row stays one term.
#' @inheritParams with_values
#' @param rows Expression of the data: the observations that are normal and not censored.
#' @return NULL if the rows are independent, or else a list: the `mean` and the `variance`.
#' @noRd
given_joined_rows <- function(program, normal, rows) {
  if (!"L2" %in% names(program$data)) {
    return(NULL)
  }
  is_new <- call("!=", quote(L2), carried(program, quote(L2), 1))
  record <- define(program, "record", call("cumsum", call("|", is_new, program$is_first)))
  members <- joined_rows(program, normal, rows, record)
  covariance <- lapply(members, function(a) {
    lapply(members, \(b) {
      folded("*", folded("&", a$is_there, b$is_there), error_covariance(program, a, b))
    })
  })
  is_apart <- function(entry) all(at_arbitrary_values(program, list(entry), rows)[[1]] %in% 0)
  if (all(vapply(covariance[[1]][-1], is_apart, NA))) {
    return(NULL)
  }
  # Gaussian elimination of the earlier rows, the earliest first.
  means <- lapply(members, `[[`, "mean")
  for (k in rev(seq_along(members)[-1])) {
    pivot <- define(
      program,
      "pivot",
      call("ifelse", members[[k]]$is_there, covariance[[k]][[k]], 1)
    )
    residual <- define(program, "residual", call("-", members[[k]]$response, means[[k]]))
    for (i in seq_len(k - 1)) {
      weight <- define(program, "weight", folded("/", covariance[[i]][[k]], pivot))
      means[[i]] <- define(program, "mean", folded("+", means[[i]], folded("*", weight, residual)))
      less <- function(entry, other) {
        define(program, "variance", folded("-", entry, folded("*", weight, other)))
      }
      covariance[[i]][seq_len(k - 1)] <- Map(
        less,
        covariance[[i]][seq_len(k - 1)],
        covariance[[k]][seq_len(k - 1)]
      )
    }
  }
  list(mean = means[[1]], variance = covariance[[1]][[1]])
}

#' A row, and the earlier rows of its record from the latest back
#' @inheritParams given_joined_rows
#' @param record Expression of the data: the number of each row's record.
#' @return List of `normal`s, each with its `response` and the rows for which it `is_there`. Where
#'   it is not, it repeats the row itself, so that its values are finite.
#' @noRd
joined_rows <- function(program, normal, rows, record) {
  place <- program$places$Y
  inputs <- row_inputs(program, c(list(normal$mean), normal$slopes))
  own <- named_symbols(union("DV", setdiff(inputs, modelled_names(program))))
  doses <- define(program, "doses", call("cumsum", call("!=", data_item(program, "EVID"), 0)))
  earlier <- c(own, list(record = record, time = data_item(program, "TIME"), doses = doses))
  members <- list(c(normal, is_there = 1))
  repeat {
    earlier <- lapply(earlier, carried, program = program, when = rows)
    is_there <- define(program, "joined", call("&", rows, call("==", earlier$record, record)))
    if (!occurs(program, is_there)) {
      add_check(
        program,
        is_there,
        place,
        "is joined by `L2` to more rows than any in the run's data"
      )
      return(members)
    }
    is_apart <- folded(
      "|",
      call("!=", earlier$time, data_item(program, "TIME")),
      call("!=", earlier$doses, doses)
    )
    has_moved <- if (any(inputs %in% program$states)) call("&", is_there, is_apart) else 0
    if (length(members) == most_joined || occurs(program, has_moved)) {
      refuse_in(
        place,
        "`L2` may join at most {most_joined} observations, with one time and no event between."
      )
    }
    add_check(program, has_moved, place, "is joined by `L2` to a row of another time")
    values <- Map(
      \(now, then) define(program, "joined", call("ifelse", is_there, then, now)),
      own,
      earlier[names(own)]
    )
    members <- c(
      members,
      list(c(with_values(program, normal, values), response = values$DV, is_there = is_there))
    )
  }
}
