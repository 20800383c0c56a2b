"""A shorter way through Numba's compiler, for plain loops over small arrays.

It overrides hooks of Numba's own classes. If a release renames a hook, the code is slower but still right.
If this module cannot be imported or fails, `shortcuts` falls back to the stock compiler.
"""

import gc
from typing import Any

import llvmlite.binding as llvm
from numba.core import cgutils, codegen, compiler, ir, lowering, typed_passes, types
from numba.core.compiler_machinery import register_pass


class _Lower(lowering.Lower):
    """Indexes without the test for a negative index, which is most of the code of a short loop."""

    def _is_negative_constant(self, variable: Any) -> bool:
        definitions = self.func_ir._definitions.get(variable.name, ())
        definition: Any = definitions[0] if len(definitions) == 1 else None
        if getattr(definition, "op", None) == "build_tuple":
            return any(map(self._is_negative_constant, definition.items))
        return isinstance(definition, ir.Const | ir.Global) and str(definition.value).startswith("-")

    def _address(self, array: Any, index: Any) -> Any:
        """Of one number in an array, or None for any other kind of indexing."""
        kind, index_kind = self.typeof(array.name), self.typeof(index.name)
        is_tuple = isinstance(index_kind, types.BaseTuple)
        kinds = list(index_kind) if is_tuple else [index_kind]
        if not (
            isinstance(kind, types.Array)
            and isinstance(kind.dtype, types.Number)
            and len(kinds) == kind.ndim
            and all(isinstance(each, types.Integer) for each in kinds)
            and not self._is_negative_constant(index)
        ):
            return None
        context, builder, value = self.context, self.builder, self.loadvar(index.name)
        values = cgutils.unpack_tuple(builder, value) if is_tuple else [value]
        indices = [context.cast(builder, *pair, types.intp) for pair in zip(values, kinds, strict=True)]
        whole = self.loadvar(array.name)
        fields = context.data_model_manager[kind].get_field_position
        if kind.layout != "C":
            view = context.make_array(kind)(context, builder, whole)
            return cgutils.get_item_pointer(context, builder, kind, view, indices)
        offset = indices[0]
        for axis in range(1, kind.ndim):
            length = builder.extract_value(whole, [fields("shape"), axis])
            offset = builder.add(builder.mul(offset, length), indices[axis])
        return builder.gep(builder.extract_value(whole, fields("data")), [offset], inbounds=True)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (address := self._address(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        return self.context.cast(self.builder, self.builder.load(address), signature.return_type, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        if (address := self._address(target_var, index_var)) is None:
            return super().lower_setitem(target_var, index_var, value_var, signature)
        kinds = self.typeof(value_var.name), self.typeof(target_var.name).dtype
        return self.builder.store(
            self.context.cast(self.builder, self.loadvar(value_var.name), *kinds), address
        )


class _Library(codegen.JITCodeLibrary):
    """One round of LLVM's passes in place of three. Unrolling and vectorising only slow short loops."""

    has_long_loops = False

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.loop_interleaving = self.has_long_loops
        options.loop_unrolling = options.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "dynalyze_lowering"
    lowering_class = _Lower


class ShortLoops(compiler.CompilerBase):
    """For `numba.njit(pipeline_class=...)`."""

    has_long_loops = False

    def compile_extra(self, func: Any) -> Any:
        was_collecting = gc.isenabled()
        gc.disable()  # a tenth of the time would go on looking through SymPy's objects
        try:
            return super().compile_extra(func)
        finally:
            if was_collecting:
                gc.enable()

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.has_long_loops = self.has_long_loops
        state.library.enable_object_caching()
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, text)
            for step, text in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


class LongLoops(ShortLoops):
    """The same, with vectorised loops."""

    has_long_loops = True
