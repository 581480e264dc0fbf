# Translating `linCmt()`, rxode2's "solved" compartment model, which finds its parameters by name.

#' Replace `linCmt()` by `pk_conc()`, or by equations if the rest of the model needs the states
#' @param statements List.
#' @param states Character: the states that have a `d/dt()` in the model.
#' @inheritParams translate_statement
#' @return List: `statements`, all `states`, the compartments that the data have `numbered`, and the
#'   states that are `closed` forms in rxode2.
#' @noRd
translate_lin_cmt <- function(statements, states, reader) {
  found <- find_lin_cmt_parameters(reader)
  given <- found$arguments
  compartments <- sub("^peripheral$", "peripheral1", compartments_of_call(given))
  if (any(compartments %in% states)) {
    abort(
      "nlmixr2",
      "{ticked(intersect(compartments, states))} belongs to `linCmt()`. Rename the state."
    )
  }
  is_first <- seq_along(statements) == Position(\(code) "linCmt" %in% all.names(code), statements)
  above <- statements[cumsum(is_first) == 0]
  moving <- setdiff(
    unlist(lapply(above, assigned_names)),
    unlist(lapply(static_statements(above, c(states, compartments)), assigned_names))
  )
  if (any(found$names %in% moving)) {
    refuse_syntax("`linCmt()` with parameters that depend on time or states", " Write equations.")
  }
  names <- unlist(lapply(statements, all.vars))
  amounts <- setdiff(compartments, c(reader$assigned, reader$parameters))
  needs_states <- length(unlist(lapply(statements, described_states))) > 0 ||
    any(names %in% amounts | is_history_name(names))
  value <- if (needs_states) {
    call("/", quote(central), given$V)
  } else {
    as.call(c(quote(pk_conc), given))
  }
  opening <- c(if (needs_states) compartment_equations(given), call("<-", lin_cmt_name, value))
  rest <- lapply(statements[cumsum(is_first) > 0], with_lin_cmt_name)
  is_outer <- startsWith(compartments, "peripheral")
  list(
    statements = c(above, found$steps, opening, rest),
    states = if (needs_states) {
      c(compartments[!is_outer], states, compartments[is_outer])
    } else {
      character()
    },
    numbered = c(compartments[!is_outer], states),
    closed = compartments
  )
}

#' The arguments of `pk_conc()`, from all the names in a model, as rxode2 finds them
#' @inheritParams translate_statement
#' @return List: the `arguments`, the `steps` that must be assigned first, and the `names` taken.
#' @noRd
find_lin_cmt_parameters <- function(reader) {
  names <- setdiff(c(reader$assigned, reader$parameters, reader$read), reader$states)
  steps <- list()
  keep <- function(name, expr) {
    kept <- as.name(paste(name, "of linCmt()"))
    steps <<- c(steps, call("<-", kept, expr))
    kept
  }
  given <- lin_cmt_arguments(names, keep)
  taken <- intersect(unlist(lapply(c(steps, given), all.vars)), names)
  if (any(taken %in% setdiff(reader$assigned, reader$solved$assigned))) {
    refuse_syntax("Assigning a parameter of `linCmt()` below it", " Move it up.")
  }
  lacking <- paste(peripheral_names[!c("Q", "Q2") %in% names(given)], collapse = "|")
  unused <- setdiff(c(reader$assigned, reader$parameters), c(taken, reader$read))
  dropped <- grep(paste0("^(", lacking, ")$"), unused, ignore.case = TRUE, value = TRUE)
  if (length(dropped)) {
    refuse_lin_cmt(fill_in(
      "names of one style. It would take {ticked(taken)}, and leave out {ticked(dropped)}"
    ))
  }
  reader$unsure <- union(reader$unsure, intersect(taken, reader$solved$unsure))
  list(arguments = given, steps = steps, names = taken)
}

# Patterns for the names that stand for a first and for a second peripheral compartment.
peripheral_names <- c(
  "k12|k21|k23|k32|(q|cld|vp|vt)1?|cl2|v[23]|aob",
  "k13|k31|k24|k42|(q|cld|vp|vt)[23]|cl[34]|v4"
)

lin_cmt_name <- as.name("linCmt()")

#' An expression with a name in place of `linCmt()`
#' @param expr Language object.
#' @noRd
with_lin_cmt_name <- function(expr) {
  if (!is.call(expr)) {
    return(expr)
  }
  if (callee(expr) == "linCmt") lin_cmt_name else as.call(lapply(as.list(expr), with_lin_cmt_name))
}

#' The equations of compartments
#' @param given Named list of expressions: the arguments of `pk_conc()`.
#' @noRd
compartment_equations <- function(given) {
  slopes <- compartment_slopes(compartments_of_call(given))
  names(slopes) <- sub("^peripheral$", "peripheral1", names(slopes))
  given$peripheral <- quote(peripheral1)
  equation <- function(state) {
    call("<-", slope_of(state), do.call(substitute, list(slopes[[state]], given)))
  }
  lapply(names(slopes), equation)
}

#' The arguments of `pk_conc()` that a model's names stand for
#' @param names Character.
#' @param keep Function that assigns an expression to a new name, made from a string, and gives it.
#' @return Named list of expressions.
#' @noRd
lin_cmt_arguments <- function(names, keep) {
  find <- function(...) {
    found <- unique(names[tolower(names) %in% c(...)])
    found[order(match(tolower(found), c(...)))]
  }
  one <- function(...) {
    found <- find(...)
    if (length(found) > 1) {
      abort("nlmixr2", "`linCmt()` could take either of {ticked(found, 'or')}. Rename one.")
    }
    if (length(found)) as.name(found)
  }
  numbered <- function(...) paste0(rep(c(...), each = 4), c("", 1:3))
  clearances <- find("cl", paste0("cl", 1:4), numbered("q", "cld"))
  central <- one("v", "vc") %||% one("v1") %||% one("v2")
  peripheral <- setdiff(find(paste0("v", 1:4), numbered("vp", "vd", "vt")), all.vars(central))
  volumes <- c(central, lapply(peripheral, as.name))
  given <- if (any(tolower(clearances) %in% c("cl", "cl1"))) {
    by_clearances(lapply(clearances, as.name), volumes, one("vss"))
  } else {
    by_rates(micro_constants(one, central, keep))
  }
  c(given, if (!is.null(one("ka"))) list(ka = one("ka")))
}

#' Stop because the names do not make up a model of `linCmt()`
#' @param lacking String.
#' @noRd
refuse_lin_cmt <- function(lacking) {
  abort("nlmixr2", "The parameters of `linCmt()` are not clear: it needs {lacking}.")
}

#' The arguments of `pk_conc()` from clearances and volumes
#' @param clearances,volumes Lists of names, the central one first.
#' @param steady NULL or a name: the volume at steady state.
#' @noRd
by_clearances <- function(clearances, volumes, steady) {
  if (!is.null(steady) && length(volumes) == 1) {
    volumes[[2]] <- call("-", steady, volumes[[1]])
  }
  count <- length(clearances)
  if (count != length(volumes) || count > 3) {
    found <- vapply(c(clearances, volumes), code_text, "")
    refuse_lin_cmt(paste("a volume for each of one to three clearances, and has", ticked(found)))
  }
  c(
    stats::setNames(clearances, c("Cl", "Q", "Q2")[seq_len(count)]),
    stats::setNames(volumes, c("V", "V2", "V3")[seq_len(count)])
  )
}

#' The arguments of `pk_conc()` from rate constants
#' @param rates Named list of expressions: `V`, `k`, and perhaps `k12`, `k21`, `k13` and `k31`.
#' @noRd
by_rates <- function(rates) {
  has <- c("V", "k", "k12", "k21", "k13", "k31") %in% names(rates)
  if (!has[[1]] || !has[[2]]) {
    refuse_lin_cmt("a central volume, and a clearance or a rate of elimination")
  }
  if (is.unsorted(!has) || sum(has) %% 2) {
    refuse_lin_cmt("the rates both to and from each peripheral compartment")
  }
  all <- expression(
    Cl = k * V,
    V = V,
    Q = k12 * V,
    V2 = k12 * V / k21,
    Q2 = k13 * V,
    V3 = k13 * V / k31
  )
  lapply(all[has], function(expr) do.call(substitute, list(expr, rates)))
}

#' A model's micro rate constants, from whichever parameterisation it uses
#' @param one Function of candidate names: the one that the model uses, or NULL.
#' @param central NULL or a name: the central volume.
#' @inheritParams lin_cmt_arguments
#' @noRd
micro_constants <- function(one, central, keep) {
  given <- list(
    V = central,
    k = one("k", "ke", "kel", "k10", "k20"),
    k12 = one("k12", "k23"),
    k21 = one("k21", "k32"),
    k13 = one("k13", "k24"),
    k31 = one("k31", "k42")
  )
  if (is.null(given$k) && !is.null(one("alpha"))) {
    macro <- c("alpha", "beta", "gamma", "aob", "a", "b", "c")
    macro <- sapply(macro, one, simplify = FALSE)
    return(from_exponents(compact(c(given[c("V", "k21")], macro)), keep))
  }
  compact(given)
}

#' Micro rate constants from the exponents and coefficients of a sum of exponentials
#' @param given Named list of names.
#' @inheritParams lin_cmt_arguments
#' @noRd
from_exponents <- function(given, keep) {
  has <- function(...) all(c(...) %in% names(given))
  define <- function(steps) {
    for (name in names(steps)) {
      given[[name]] <<- keep(name, do.call(substitute, list(steps[[name]], given)))
    }
  }
  if (has("aob", "beta")) {
    define(expression(k21 = (aob * beta + alpha) / (aob + 1)))
  }
  if (!has("k21") && has("V") && !has("a")) {
    define(expression(a = 1 / V))
  }
  if (has("k21", "beta", "V") && !has("gamma")) {
    define(expression(k = alpha * beta / k21, k12 = alpha + beta - k21 - k))
  } else if (has("a", "b", "c", "beta", "gamma")) {
    # The rates of return are the roots of the transfer function's numerator.
    define(expression(
      V = 1 / (a + b + c),
      total = (a * (beta + gamma) + b * (alpha + gamma) + c * (alpha + beta)) * V,
      product = (a * beta * gamma + b * alpha * gamma + c * alpha * beta) * V,
      k21 = (total + sqrt(total^2 - 4 * product)) / 2,
      k31 = product / k21,
      k = alpha * beta * gamma / product,
      k12 = (alpha - k21) * (beta - k21) * (gamma - k21) / (k21 * (k21 - k31)),
      k13 = alpha + beta + gamma - k - k12 - total
    ))
  } else if (has("a", "b", "beta") && !has("gamma") && !has("c")) {
    define(expression(V = 1 / (a + b), k21 = (a * beta + b * alpha) * V))
    define(expression(k = alpha * beta / k21, k12 = alpha + beta - k21 - k))
  } else if (has("a") && !any(c("b", "beta", "c", "gamma", "aob") %in% names(given))) {
    define(expression(V = 1 / a, k = alpha))
  } else {
    refuse_lin_cmt("a coefficient for each exponent, or `alpha`, `beta`, `v` and `aob` or `k21`")
  }
  given[intersect(c("V", "k", "k12", "k21", "k13", "k31"), names(given))]
}

#' The left side of a state's equation
#' @param state String.
#' @noRd
slope_of <- function(state) call("/", quote(d), call("dt", as.name(state)))

#' The states whose equations, initial values or doses a statement describes
#' @param code Language object.
#' @noRd
described_states <- function(code) {
  if (callee(code) %in% c("{", "if")) {
    unlist(lapply(as.list(code)[-1], described_states))
  } else if (callee(code) %in% c("<-", "=")) {
    described_by(code[[2]])[["state"]]
  }
}

#' The statements that use neither states nor time nor doses
#' @param statements List.
#' @param states Character.
#' @noRd
static_statements <- function(statements, states) {
  moving <- c(states, "t", "pk_conc")
  Filter(x = statements, function(statement) {
    names <- all.names(statement)
    is_static <- !length(described_states(statement)) &&
      !any(names %in% moving | toupper(names) %in% c("TIME", "DV") | is_history_name(names))
    moving <<- c(moving, if (!is_static) assigned_names(statement))
    is_static
  })
}
