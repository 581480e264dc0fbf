# Reading nlmixr2's `ini()` block: the population parameters (thetas) and random effects (etas).

fixing_words <- c("fix", "fixed", "FIX", "FIXED")
matrix_forms <- c("sd", "var", "cor", "cov", "chol")

#' Read an `ini()` block
#' @param lines List from `block_lines()`.
#' @param values Environment in which numbers are worked out.
#' @return List: `thetas`, a data frame with `name`, `lower`, `value`, `upper` and `label`; the
#'   names of the `etas`, their `blocks` and `nested` blocks; their variances and covariances as
#'   `spreads`; and which terms are `fixed`.
#' @noRd
read_ini <- function(lines, values) {
  found <- list(thetas = list(), matrices = list(), is_after_theta = FALSE)
  for (line in lines) {
    found <- at_line(line, read_ini_line(line, found, values))
  }
  column <- function(name, type) vapply(found$thetas, `[[`, type, name)
  thetas <- data.frame(
    name = column("name", ""),
    lower = column("lower", 0),
    value = column("value", 0),
    upper = column("upper", 0),
    label = column("label", "")
  )
  parts <- unlist(lapply(found$matrices, independent_blocks), FALSE)
  level <- vapply(parts, `[[`, "", "level")
  blocks <- lapply(parts, `[[`, "effects")
  list(
    thetas = thetas,
    etas = as.character(unlist(blocks)),
    blocks = blocks[level == ""],
    nested = split(blocks, factor(level, setdiff(level, ""))),
    spreads = unlist(lapply(parts, `[[`, "values")),
    fixed = c(thetas$name[column("is_fixed", NA)], unlist(lapply(parts, `[[`, "fixed")))
  )
}

#' Add one line of `ini()` to what has been read
#' @param line List from `block_lines()`.
#' @param found List: `thetas`, `matrices`, and whether the line `is_after_theta`.
#' @inheritParams read_ini
#' @noRd
read_ini_line <- function(line, found, values) {
  code <- line$code
  name <- callee(code)
  last <- length(found$thetas)
  if (name == "label") {
    label <- if (length(code) == 2) evaluate_ini(code[[2]], values)
    if (!is.character(label) || length(label) != 1) {
      abort("nlmixr2", "A label must be one text.")
    }
    if (found$is_after_theta) found$thetas[[last]]$label <- label
  } else if (name == "backTransform") {
    warn(
      "ignored",
      "`backTransform()` is ignored. `derived()` gives any function of the estimates."
    )
  } else if (name %in% c("<-", "=") && is.symbol(code[[2]])) {
    found$thetas[[last + 1]] <- read_theta(code, line$comment, values)
  } else if (name == "~" && length(code) == 3) {
    found$matrices <- with_matrix(found$matrices, code, values)
  } else {
    refuse_syntax("This kind of line")
  }
  found$is_after_theta <- name != "~" && (found$is_after_theta || length(found$thetas) > last)
  names <- unlist(c(lapply(found$thetas, `[[`, "name"), lapply(found$matrices, `[[`, "effects")))
  if (anyDuplicated(names)) {
    abort("nlmixr2", "{ticked(names[anyDuplicated(names)])} is given twice.")
  }
  found
}

#' An expression's value
#' @param expr Language object.
#' @inheritParams read_ini
#' @noRd
evaluate_ini <- function(expr, values) {
  tryCatch(suppressWarnings(eval(expr, values)), error = function(error) {
    abort("nlmixr2", "The value cannot be worked out: {conditionMessage(error)}")
  })
}

#' Numbers, and the calls such as `fix()` or `sd()` that wrap them
#' @inheritParams evaluate_ini
#' @return List: `values`, whether each `is_fixed`, and the `forms` of a matrix.
#' @noRd
read_numbers <- function(expr, values) {
  name <- callee(expr)
  if (!name %in% c("c", "(", "unfix", "unfixed", fixing_words, matrix_forms)) {
    numbers <- evaluate_ini(expr, values)
    if (!is.numeric(numbers) || anyNA(numbers)) {
      abort("nlmixr2", "{ticked(code_text(expr))} is not a number.")
    }
    return(list(values = as.double(numbers), is_fixed = logical(length(numbers))))
  }
  arguments <- unname(as.list(expr)[-1])
  is_mark <- vapply(arguments, code_text, "") %in% fixing_words
  parts <- lapply(arguments[!is_mark], read_numbers, values)
  if (length(parts) > 1 && any(lengths(lapply(parts, `[[`, "forms")))) {
    refuse_syntax("`sd()` or its kin around only some of a block's numbers")
  }
  joined <- function(field) unlist(lapply(parts, `[[`, field))
  list(
    values = joined("values"),
    is_fixed = joined("is_fixed") | any(is_mark) | name %in% fixing_words,
    forms = c(joined("forms"), intersect(name, matrix_forms))
  )
}

#' A population value
#' @param code Call: its assignment.
#' @param comment NULL or string.
#' @inheritParams read_ini
#' @noRd
read_theta <- function(code, comment, values) {
  numbers <- read_numbers(code[[3]], values)
  given <- numbers$values
  if (!length(given) %in% 1:3 || length(numbers$forms)) {
    abort("nlmixr2", "Give a value, `c(lower, value)` or `c(lower, value, upper)`.")
  }
  range <- switch(length(given), c(-Inf, given, Inf), c(given, Inf), given)
  if (!is.finite(range[[2]]) || is.unsorted(range)) {
    abort("nlmixr2", "The value must be finite, and lie within its bounds.")
  }
  list(
    name = as.character(code[[2]]),
    lower = range[[1]],
    value = range[[2]],
    upper = range[[3]],
    is_fixed = any(numbers$is_fixed) || range[[1]] == range[[3]],
    label = comment %||% ""
  )
}

#' The names in `a + b + c`
#' @param expr Language object.
#' @noRd
summed_names <- function(expr) {
  if (callee(expr) == "+") {
    return(unlist(lapply(as.list(expr)[-1], summed_names)))
  }
  if (!is.symbol(expr)) {
    abort("nlmixr2", "The left side must name random effects, as in `eta.cl + eta.v`.")
  }
  as.character(expr)
}

#' Add a new covariance matrix to the list, or a further row to the last matrix
#' @param matrices List of lists: `effects`, `level`, and the `numbers` of the lower triangle by
#'   row.
#' @param code Call: a `~`.
#' @inheritParams read_ini
#' @noRd
with_matrix <- function(matrices, code, values) {
  right <- code[[3]]
  level <- NULL
  if (callee(right) == "|") {
    level <- column_argument(right[[3]], "What follows `|`")
    level <- if (toupper(level) == "ID") "" else level
    right <- right[[2]]
  }
  block <- list(effects = summed_names(code[[2]]), numbers = read_numbers(right, values))
  last <- if (length(matrices)) matrices[[length(matrices)]]
  count <- length(block$numbers$values)
  if (length(block$effects) == 1 && count > 1 && count == length(last$effects) + 1) {
    if (any(block$numbers$forms %in% c("sd", "cor", "chol"))) {
      refuse_syntax(
        "`sd()`, `cor()` or `chol()` in a further row of a block, where nlmixr2 ignores it,",
        " Give covariances and a variance, or write the block on one line."
      )
    }
    block$numbers <- list(
      values = c(last$covariance[upper.tri(last$covariance, TRUE)], block$numbers$values),
      is_fixed = c(last$numbers$is_fixed, block$numbers$is_fixed)
    )
    block$effects <- c(last$effects, block$effects)
    level <- level %||% last$level
    matrices <- matrices[-length(matrices)]
  }
  wanted <- choose(length(block$effects) + 1, 2)
  if (length(block$numbers$values) != wanted) {
    abort("nlmixr2", "This needs {counted(wanted, 'number')}: the lower triangle, row by row.")
  }
  block$covariance <- covariance_from(block$numbers, length(block$effects))
  c(matrices, list(c(block, list(level = level %||% ""))))
}

#' A symmetric matrix
#' @param triangle Vector: the lower triangle, row by row.
#' @param size Integer.
#' @noRd
symmetric_from <- function(triangle, size) {
  matrix <- matrix(triangle[1], size, size)
  matrix[upper.tri(matrix, TRUE)] <- triangle
  replace(matrix, lower.tri(matrix), t(matrix)[lower.tri(matrix)])
}

#' The covariance matrix that some numbers stand for
#' @param numbers List from `read_numbers()`.
#' @inheritParams symmetric_from
#' @noRd
covariance_from <- function(numbers, size) {
  matrix <- symmetric_from(numbers$values, size)
  if ("chol" %in% numbers$forms) {
    matrix <- tcrossprod(replace(matrix, upper.tri(matrix), 0))
  }
  variances <- diag(matrix)^(1 + "sd" %in% numbers$forms)
  if ("cor" %in% numbers$forms) {
    matrix <- matrix * sqrt(abs(outer(variances, variances)))
  }
  diag(matrix) <- variances
  if (!all(is.finite(matrix)) || min(eigen(matrix, TRUE, TRUE)$values) < -1e-12 * max(variances)) {
    abort("nlmixr2", "These are not the variances and covariances of any random effects.")
  }
  matrix
}

#' A covariance matrix split into its independent blocks
#' @param given List: an element from `with_matrix()`.
#' @return List of lists: `effects`, `level`, the `values` by term, and the terms that are `fixed`.
#' @noRd
independent_blocks <- function(given) {
  covariance <- given$covariance
  is_fixed <- symmetric_from(given$numbers$is_fixed, nrow(covariance)) | covariance == 0
  dimnames(covariance) <- dimnames(is_fixed) <- list(given$effects, given$effects)
  lapply(linked_blocks(covariance != 0), function(effects) {
    values <- covariance_terms(list(effects), covariance)
    fixed <- names(which(covariance_terms(list(effects), is_fixed)))
    list(effects = effects, level = given$level, values = values, fixed = fixed)
  })
}
