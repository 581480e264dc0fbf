# A formula's symbols on data, with R's meaning for factors and missing values.
#
# A fit's `reading` is what is needed to read other data in the same way: the `levels` of factors
# whose order matters, the names that were `columns`, and a model function's `xidep`. It travels
# with the covariates' codings, and a problem has it as `fitted` if it is bound for an earlier fit.

#' A fit's reading: NULL if there is no fit, and an empty list if it was saved without one
#' @param codings NULL, or a fit's codings.
#' @noRd
fitted_reading <- function(codings) if (!is.null(codings)) attr(codings, "reading") %||% list()

#' A problem that remembers how its data were read
#' @param problem List from `bind_data()`.
#' @param reading List.
#' @noRd
with_reading <- function(problem, reading) {
  attr(problem$codings, "reading") <- problem$fitted %||% reading
  problem
}

#' Read a formula's symbols
#' @inheritParams with_reading
#' @param observed Logical, one per row.
#' @return List: the `model` with its graph fitted to the columns' types, their values as `columns`
#'   (NULL for a constant), and the `reading`.
#' @noRd
read_symbols <- function(problem, observed) {
  model <- problem$model
  sheet <- problem$sheet
  names <- symbol_names(model)
  check_sources(model, names(sheet$data), problem$fitted)
  check_counts(model, sheet, observed)
  levels <- list()
  # A column that was fitted as a factor gets those levels back.
  as_fitted <- function(name, values = sheet$data[[name]]) {
    values <- with_levels(values, problem$fitted$levels[[name]], name, problem, observed)
    if (is.factor(values)) {
      levels[[name]] <<- values[0]
    }
    values
  }
  is_factor <- function(name) {
    is.factor(problem$fitted$levels[[name]] %||% sheet$data[[name]]) &&
      !identical(as.name(name), model$response$value)
  }
  present <- intersect(names, names(sheet$data))
  factors <- present[vapply(present, is_factor, NA)]
  if (length(factors)) {
    model <- compare_factors(model, factors, sheet, as_fitted)
  }
  for_doses <- is_for_doses(model)
  problem$model <- model
  needs <- rows_by_symbol(problem, observed)
  columns <- Map(model$symbols, for_doses, needs, f = function(symbol, is_for_doses, matters) {
    if (is_for_doses && symbol$name %in% names(sheet$data)) {
      matters <- !sheet$is_flagged & !is_gap(sheet$data[[symbol$name]])
    }
    if (symbol$name %in% model$guarded && symbol$name %in% present) {
      matters <- observed & !is_gap(sheet$data[[symbol$name]])
    }
    values <- symbol[["values"]] %||% read_view(symbol, model, sheet, matters, as_fitted)
    if (is.null(values)) {
      check_factor_arithmetic(symbol, factors, problem, matters)
      return(read_symbol(symbol, model, sheet, matters))
    }
    check_finite(values, symbol$name, sheet, matters)
    # Dose rows may leave out what is constant in their subject.
    replace(values, !observed & is_gap(sheet$data[[symbol$name]] %||% values), NA)
  })
  reading <- list(levels = levels, columns = present)
  is_exempt <- for_doses | !symbol_names(model) %in% model$guarded
  c(keep_missing(model, columns, sheet$subject, observed, is_exempt), list(reading = reading))
}

#' Stop if a name would not be taken from where the model or its fit took it
#' @param model A `latentfim_mixed_model`.
#' @param columns Character: the data's.
#' @param fitted NULL, or a fit's reading.
#' @noRd
check_sources <- function(model, columns, fitted) {
  if (is.null(model$found) && is.null(fitted)) {
    return(invisible())
  }
  shared <- intersect(names(model$found$values), columns)
  if (length(shared)) {
    abort(
      "name_clash",
      ticked(shared),
      " is a column of the data, but the formula uses it where only a constant will do, and took ",
      "the one in its environment. Rename one, or make the result a column."
    )
  }
  for (name in setdiff(intersect(fitted$columns, names(model$constants)), columns)) {
    required_column(stats::setNames(as.list(columns), columns), name, "the fit used it")
  }
}

#' Whether each value is missing or infinite
#' @param values Vector.
#' @noRd
is_gap <- function(values) {
  if (is.character(values)) {
    parsed <- parse_numbers(values)
    return(!is.finite(parsed$numbers) & !parsed$is_text)
  }
  if (is.double(values)) is.na(values) | is.infinite(unclass(values)) else is.na(values)
}

#' A column with the levels that it had in a fit
#' @param values Vector.
#' @param like NULL, or an empty factor.
#' @param name String.
#' @inheritParams read_symbols
#' @noRd
with_levels <- function(values, like, name, problem, observed) {
  if (is.null(like)) {
    if (is.factor(values) && length(problem$fitted)) {
      abort("factor", ticked(name), " is a factor, but was not one in the data that were fitted.")
    }
    return(values)
  }
  recoded <- `attributes<-`(match_text(values, levels(like)), attributes(unname(like)))
  is_new <- is.na(recoded) & !is.na(values) & observed
  refuse_rows(
    problem$sheet,
    is_new,
    "factor",
    paste(ticked(name), "has the level", quoted(values[is_new][1]), "that the fit has not")
  )
  recoded
}

#' A symbol's view of the data, or NULL where `read_symbol()` gives the same
#' @param symbol List: `name`, `view`, and for some views `text`, `expr` or `keeps_levels`.
#' @inheritParams check_sources
#' @param sheet List from `new_sheet()`.
#' @param matters Logical, one per row.
#' @param as_fitted Function of a column's name, and optionally its values, that gives the column.
#' @noRd
read_view <- function(symbol, model, sheet, matters, as_fitted) {
  name <- symbol$name
  view <- symbol$view %||% "labels"
  if (view == "labels") {
    return(NULL)
  }
  if (view == "trials") {
    for (column in setdiff(all.vars(symbol$expr), names(model$response$captured))) {
      required_column(sheet$data, column, paste("the number of trials is", ticked(name)))
    }
    return(count_on_left(symbol$expr, model, sheet, matters))
  }
  if (!name %in% names(sheet$data) && name %in% names(model$constants)) {
    constant <- model$constants[[name]]
    return(if (view %in% guards) rep(as.double(built_in(view)(constant)), length(matters)))
  }
  values <- required_column(sheet$data, name, "the model uses it")
  view_column(symbol, values, as_fitted)
}

#' `read_view()` of a column
#' @param values Vector: the column.
#' @inheritParams read_view
#' @noRd
view_column <- function(symbol, values, as_fitted) {
  name <- symbol$name
  view <- symbol$view
  if (view %in% guards) {
    if (is.character(values) && !any(parse_numbers(values)$is_text)) {
      values <- parse_numbers(values)$numbers
    }
    return(as.double(built_in(view)(values)))
  }
  if (view == "sorted codes") {
    is_kept <- isTRUE(symbol$keeps_levels) && is.factor(values)
    label <- paste0(if (isTRUE(symbol$keeps_levels)) "as.", "factor(", name, ")")
    return(as.double(as_fitted(label, if (is_kept) values else factor(values))))
  }
  values <- as_fitted(name)
  if (view == "codes") {
    return(if (is.factor(values)) as.double(values))
  }
  compare_columns(view, values, symbol$text, name)
}

#' R's comparison of a column that may be a factor, as numbers
#' @param op String: one of `comparisons`.
#' @param x,y Vectors.
#' @param name String: the column's.
#' @noRd
compare_columns <- function(op, x, y, name) {
  fail <- function(...) {
    abort(
      "factor",
      "The factor ",
      ticked(name),
      " cannot be compared by `",
      op,
      "` with that: it needs ordered levels, among them the other side."
    )
  }
  result <- tryCatch(built_in(op)(x, y), warning = fail, error = fail)
  if (any(is.na(result) & !is.na(x) & !is.na(y))) {
    fail()
  }
  as.double(result)
}

#' A model in which comparisons of factors with numbers or other columns are symbols with `values`
#' @param factors Character: the columns that are factors.
#' @inheritParams read_view
#' @noRd
compare_factors <- function(model, factors, sheet, as_fitted) {
  terms <- model$terms
  scope <- list(graph = c(terms, list(symbols = model$symbols)))
  rewrite_graph(model, function(graph, at) {
    op <- terms$op[[at]]
    operands <- if (op %in% comparisons) terms$operands[[at]]
    names <- vapply(operands, function(term) column_of(term, scope) %||% "", "")
    if (!any(names %in% factors)) {
      return(NULL)
    }
    is_equality <- op %in% c("==", "!=")
    side <- function(term, name) {
      if (name %in% names(sheet$data)) {
        values <- if (is_equality) sheet$data[[name]] else as_fitted(name)
        if (is_equality && name %in% factors) as.character(values) else values
      } else if (name %in% names(model$constants)) {
        model$constants[[name]]
      } else if (terms$op[[term]] == "number") {
        terms$value[[term]]
      }
    }
    sides <- Map(side, operands, names)
    name <- names[names %in% factors][[1]]
    is_unordered <- !is_equality && !any(vapply(sides, is.ordered, NA))
    if (all(lengths(sides) > 0) && !is_unordered) {
      add_leaf(graph, list(name = name, values = compare_columns(op, sides[[1]], sides[[2]], name)))
    }
  })
}

#' Stop if a formula computes with a factor, or warn if its labels are numbers
#' @inheritParams read_view
#' @inheritParams compare_factors
#' @inheritParams with_reading
#' @noRd
check_factor_arithmetic <- function(symbol, factors, problem, matters) {
  is_plain <- is.null(symbol$view) && is.null(symbol$among)
  if (is_plain && symbol$name %in% factors) {
    note_factor_arithmetic(symbol$name, problem, matters)
  }
}

#' As `check_factor_arithmetic()`, for a column that is known to be such a factor
#' @param name String.
#' @inheritParams check_factor_arithmetic
#' @noRd
note_factor_arithmetic <- function(name, problem, matters) {
  problem_text <- paste0(ticked(name), " is a factor, and R does not compute with factors. ")
  if (any(parse_numbers(as.character(problem$sheet$data[[name]]))$is_text & matters)) {
    abort(
      "factor",
      problem_text,
      "Compare it with a level, take its codes with `as.numeric()`, or put it in `covariates`."
    )
  }
  if (!length(problem$fitted)) {
    warning(new_condition(
      "warning",
      "factor",
      problem_text,
      "Its labels were read as numbers. Write `as.numeric(as.character())` for that, ",
      "or `as.numeric()` for its codes."
    ))
  }
}

#' A graph in which missing values stay missing. The core fills them in where a column is otherwise
#' constant in each subject, as dose rows need.
#' @param lowered List from `prune_graph()`.
#' @param columns List: each symbol's numbers, or NULL.
#' @param subject Integer, one per row.
#' @param observed Logical, one per row.
#' @param is_exempt Logical, one per symbol.
#' @return List: `model`, which is the new `lowered`, and its `columns`.
#' @noRd
keep_missing <- function(lowered, columns, subject, observed, is_exempt = FALSE) {
  would_be_filled <- function(values) {
    if (!anyNA(values)) {
      return(FALSE)
    }
    has <- !is.na(values)
    firsts <- values[has][match(subject, subject[has])]
    any(observed & !has & !is.na(firsts)) && all(values[has] == firsts[has])
  }
  at_risk <- which(vapply(columns, would_be_filled, NA) & !is_exempt)
  if (!length(at_risk)) {
    return(list(model = lowered, columns = columns))
  }
  names <- vapply(lowered$symbols, function(symbol) if (is.list(symbol)) symbol$name else "", "")
  lowered$symbols <- unname(Map(list, name = names, values = columns, key = seq_along(names)))
  lowered <- rewrite_graph(lowered, function(graph, at) {
    position <- lowered$terms$value[[at]]
    if (lowered$terms$op[[at]] == "symbol" && position %in% at_risk) {
      is_missing <- is.na(columns[[position]])
      flags <- replace(as.double(is_missing), is_missing & !observed, NA)
      flag <- add_leaf(graph, list(name = names[[position]], values = flags))
      column <- add_term(graph, "symbol", value = position)
      add_term(graph, "ifelse", c(flag, add_number(graph, NaN), column))
    }
  })
  list(model = lowered, columns = lapply(lowered$symbols, `[[`, "values"))
}

#' An expression of a `cbind()` response as numbers, one per row
#' @param expr Language object.
#' @inheritParams read_view
#' @noRd
count_on_left <- function(expr, model, sheet, matters) {
  constants <- model$response$captured[setdiff(names(model$response$captured), names(sheet$data))]
  if (!all(all.vars(expr) %in% names(constants))) {
    values <- evaluate_left_side(expr, model, sheet, matters)
    return(as_numbers(values, code_text(expr), sheet, matters))
  }
  value <- eval(expr, constants, baseenv())
  if (!is_number(value)) {
    abort("data", ticked(code_text(expr)), " must give one number, or one per row.")
  }
  rep(as.double(value), length(matters))
}

#' Whether a model has a `cbind()` response, and the data have what it needs
#' @inheritParams read_view
#' @noRd
has_counts <- function(model, sheet) {
  response <- model$response
  needed <- all.vars(call("c", response$value, response$failures))
  !is.null(response$failures) && all(needed %in% c(names(sheet$data), names(response$captured)))
}

#' Stop unless a `cbind()` response's failures are counts that agree with any size given
#' @inheritParams read_view
#' @inheritParams read_symbols
#' @noRd
check_counts <- function(model, sheet, observed) {
  response <- model$response
  if (!has_counts(model, sheet)) {
    return(invisible())
  }
  count <- function(expr) count_on_left(expr, model, sheet, observed)
  failures <- count(response$failures)
  refuse_rows(
    sheet,
    observed & (failures < 0 | failures != round(failures)),
    "response",
    paste0("The failures, ", ticked(code_text(response$failures)), ", must be a count, but are not")
  )
  if (!is.null(response$size)) {
    refuse_rows(
      sheet,
      observed & count(response$size) != count(response$value) + failures,
      "response",
      paste("The size", ticked(code_text(response$size)), "is not the successes plus the failures"),
      " Leave it out: `cbind()` gives it."
    )
  }
}
